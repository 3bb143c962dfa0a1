"""Several outputs, fields, categories and cheap runs, beside their peers. Finished cells are kept."""

import argparse
import contextlib
import io
from dataclasses import dataclass
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks import peers
from benchmarks.cases import SEEDS, shuffled
from benchmarks.common import RESULTS, Results, archive, figure, markdown, publish
from benchmarks.isolation import in_fresh_process, seconds

COMPONENTS = 12
FIELD_SIZES = (1, 200, 2000)


def each_output(peer, train, seed):
    models = [peers.prepared(peer, jnll.Samples(train.x, y)) for y in train.y.T]
    return SimpleNamespace(predict=lambda x: np.column_stack([model(x) for model in models]))


def on_components(train, seed):
    mean, deviation = train.y.mean(axis=0), np.where(train.y.std(axis=0) > 0, train.y.std(axis=0), 1)
    directions = np.linalg.svd((train.y - mean) / deviation, full_matrices=False)[2][:COMPONENTS]
    scores = each_output(peers.matern_process, jnll.Samples(train.x, (train.y - mean) / deviation @ directions.T), seed)
    return SimpleNamespace(predict=lambda x: mean + deviation * (scores.predict(x) @ directions))


def one_hot(peer, train, seed):
    def columns(x):
        return np.hstack(
            [x[:, [j]] == np.unique(train.x[:, j]) if labels else x[:, [j]] for j, labels in enumerate(train.levels)]
        )

    predict = peers.prepared(peer, jnll.Samples(columns(train.x), train.y))
    return SimpleNamespace(predict=lambda x: predict(columns(x)))


def extra_trees(x, y, grad):
    from sklearn.ensemble import ExtraTreesRegressor

    return ExtraTreesRegressor(300, random_state=0).fit(x, y).predict


def composite(output):
    arrays = archive("composite")
    return jnll.Samples(
        np.hstack([arrays["x"].astype(object), arrays["labels"]]), arrays["y"][:, output], categories=[5, 6]
    )


@cache
def burgers(rows, seed, dx=0.4, dt=0.01):
    runs = jnll.problems.burgers_problem(dx, dt).sample(rows, seed, "uniform")
    return jnll.Samples(runs.x, runs.y)


def cheap_runs(name, seed):
    if name.startswith("burgers"):
        return burgers(64, 10 + seed, dx=5, dt=0.1)
    x, y = (archive("turbine_heat")[key] for key in ("cheap_x", "cheap_y"))
    return jnll.Samples(x, np.random.default_rng(seed).permutation(y) if "shuffled" in name else y)


@dataclass(frozen=True)
class WithCheapRuns:
    name: str

    def __call__(self, train, seed):
        return jnll.fit(train, cheap=cheap_runs(self.name, seed), seed=seed, progress=False)


class MFK(WithCheapRuns):
    def __call__(self, train, seed):
        from smt.applications.mfk import MFK

        cheap, model = cheap_runs(self.name, seed), MFK(theta0=[1.0] * len(train.names), print_global=False)
        model.set_training_values(cheap.x, cheap.y, name=0)
        model.set_training_values(train.x, train.y)
        with contextlib.redirect_stdout(io.StringIO()):
            model.train()
        return SimpleNamespace(predict=model.predict_values)


def outputs_cases():
    for name in ("heart_circulation", "flyer_plate", "airfoil_pressure"):
        samples = jnll.Samples(archive(name)["x"], archive(name)["y"])
        methods = {"Ridge": partial(each_output, peers.ridge), "On components": on_components}
        methods["One process each"] = partial(each_output, peers.matern_process) if name != "airfoil_pressure" else None
        yield f"{name} ({len(samples.targets)})", samples, 100, methods | {"jnll": jnll.JointNLL()}


def categories_cases():
    chosen = {"Ridge, one-hot": peers.ridge, "Process, one-hot": peers.matern_process, "Extra trees": extra_trees}
    for output in (0, 3, 4):
        methods = {label: partial(one_hot, peer) for label, peer in chosen.items()}
        yield f"composite:{output}", composite(output), 150, methods | {"jnll": jnll.JointNLL()}


def cheap_cases():
    turbine = jnll.Samples(archive("turbine_heat")["x"], archive("turbine_heat")["y"])
    for name, rows in {"turbine_heat": 6, "turbine_heat, cheap outputs shuffled": 6, "burgers": 10}.items():
        methods = {"Process, high-fidelity runs": peers.Peer(peers.matern_process), "SMT's MFK": MFK(name)}
        methods |= {"jnll, high-fidelity runs": jnll.JointNLL(), "jnll": WithCheapRuns(name)}
        yield name, burgers(510, 0) if name == "burgers" else turbine, rows, methods


def table(cases, only):
    lines, ratios = [], []
    for name, samples, rows, methods in cases():
        chosen = {k: m for k, m in methods.items() if m and only in (None, "jnll" if "jnll" in k else "peers")}
        found = jnll.compare(partial(shuffled, samples), chosen, rows, SEEDS, folder=RESULTS / "whole-tables")
        print(name, found, sep="\n", flush=True)
        if not only:
            cells = {label: [cell for cell in found.cells if cell["method"] == label] for label in chosen}
            errors = {label: 100 * np.median([cell["error"] for cell in own]) for label, own in cells.items()}
            ratios.append(errors["jnll"] / min(error for label, error in errors.items() if "jnll" not in label))
            figures = [figure(errors[label]) if label in errors else "" for label in methods]
            coverage = 100 * np.mean([cell["coverage"] for cell in cells["jnll"]])
            lines.append([name, rows, *figures, figure(ratios[-1]), f"{coverage:.0f}"])
    text = markdown(["Table", "Rows", *methods, "Ratio", "Coverage"], lines)
    return text if only or cases is cheap_cases else f"{text}\n\nMean ratio: **{gmean(ratios):.2f}**."


def field_fit(outputs):
    """A damped wave at this many times, from 60 runs of 4 inputs. The first fit compiles."""
    x, t = np.random.default_rng(0).random((60, 4)), np.linspace(0.5, 2, outputs)
    y = np.exp(-t * (0.5 + x[:, :1])) * np.sin((3 + x[:, 1:2]) * t + x[:, 2:3]) + 0.1 * x[:, 3:] * t
    jnll.fit(x, y[:, 0], progress=False)
    return {"seconds": seconds(partial(jnll.fit, x, y, progress=False))}


def growth_table():
    results = Results(RESULTS / "whole-tables")
    found = [results.run(("field", size), partial(in_fresh_process, field_fit, size)) for size in FIELD_SIZES]
    lines = [
        [f"{size:,}", figure(one["seconds"]), f"{one['peak_mb']:.0f}"]
        for size, one in zip(FIELD_SIZES, found, strict=True)
    ]
    return markdown(["Outputs", "Seconds", "Peak MB"], lines)


def main():
    parts = {"outputs": outputs_cases, "categories": categories_cases, "cheap": cheap_cases}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=[*parts, "fields"], default=[*parts, "fields"])
    parser.add_argument("--only", choices=["jnll", "peers"], help="run these, and print no tables")
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/")
    options = parser.parse_args()
    for name in options.parts:
        if name == "fields":
            publish("performance.md", name, growth_table(), options.publish)
        elif (text := table(parts[name], options.only)) and not options.only:
            publish("accuracy.md", name, text, options.publish)


if __name__ == "__main__":
    main()
