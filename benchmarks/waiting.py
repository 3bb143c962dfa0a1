"""How long each public function and command takes, cold and warm, and how an update compares with a fit."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks import peers
from benchmarks.cases import GROUPS, split
from benchmarks.common import RESULTS, Results, figure, has_data, markdown, percent_miss, publish
from benchmarks.isolation import in_fresh_process, seconds
from jnll.numerics.compiling import forget_programs

MODELS = {  # the table, its rows, and whether the gradients are used
    "Small": ("solar", 50, False),
    "Small, gradients": ("solar", 50, True),
    "Large": ("naca-lift", 280, False),
    "Large, gradients": ("naca-lift", 100, True),
}
UPDATES = 20

PROBLEM = """
import numpy as np
x = np.random.default_rng(0).random((250, 7))
y = np.sin(3 * x[:, 0] + x[:, 1]) + x[:, 2] * x[:, 3] + 0.3 * np.exp(x[:, 4] * x[:, 5])
"""
SCRIPT = f"""{PROBLEM}
import jnll
model = jnll.fit(x[:50], y[:50], bounds=(0, 1))
model.predict(x[50:]), model.predict_interval(x[50:])
"""
PEER_SCRIPT = f"""{PROBLEM}
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(7), nu=2.5) + kernels.WhiteKernel(1e-4)
process = GaussianProcessRegressor(kernel, normalize_y=True, n_restarts_optimizer=1, random_state=0)
process.fit(x[:50], y[:50]).predict(x[50:], return_std=True)
"""


def runs_of(label):
    """The training runs, and others."""
    name, rows, has_gradients = MODELS[label]
    parts = split(name, rows, 0)
    return [jnll.Samples(part.x, part.y, part.grad if has_gradients else None) for part in parts]


def scatter_about(runs):
    ranges = zip(runs.names, runs.x.mean(axis=0), runs.x.std(axis=0), strict=True)
    return {name: f"normal({mean}, {deviation / 2})" for name, mean, deviation in ranges}


def calls(runs, others, folder):
    """Each takes a model. No two calls have the same points or seed, since a model remembers its last answer."""
    inputs, rng, seeds = jnll.Uncertain(scatter_about(runs)), np.random.default_rng(0), itertools.count()

    def points(count):
        return others.x[rng.choice(len(others), count, replace=False)]

    def seeded(function, *arguments, **settings):
        return lambda model: function(model, *arguments, seed=next(seeds), **settings)

    middle, high = np.quantile(runs.y, [0.5, 0.9])
    return {
        "`load`": lambda _: jnll.load(folder / "model.jnll"),
        "`save`": lambda model: jnll.save(model, folder / "copy.jnll"),
        "`update`, one run": lambda model: jnll.update(model, others[0], progress=False),
        "`predict`, one point": lambda model: model.predict(runs.x[0]),
        "`predict`, 1,000 points": lambda model: model.predict(points(1000)),
        "`gradient`, one point": lambda model: model.gradient(runs.x[0]),
        "`predict_interval`, 100 points": lambda model: model.predict_interval(points(100)),
        "`draw`, 100 at 1,000 points": lambda model: model.draw(points(1000)),
        "`score`": lambda model: jnll.score(model, others[rng.permutation(1000)]),
        "`importance`": jnll.importance,
        "`sobol`": seeded(jnll.sobol),
        "`output_distribution`": lambda model: seeded(jnll.output_distribution, inputs)(model).mean_interval,
        "`failure_probability`": seeded(jnll.failure_probability, f"y > {high}", inputs),
        "`minimize`": jnll.minimize,
        "`minimize`, with a constraint": lambda model: jnll.minimize(model, subject_to=f"y >= {middle}"),
        "`sample_level_set`": lambda model: jnll.sample_level_set(model, middle, 100),
        "`suggest`": seeded(jnll.suggest, 1, minimize=True),
        "`calibrate`": lambda model: jnll.calibrate(model, middle, 0.05 * runs.y.std()),
        "`export`, exact": lambda model: jnll.export(model, folder / "model.onnx", exact=True),
        "`write_report`": lambda model: jnll.write_report(model, folder / "model.html"),
    }


def functions(label, folder, skipped):
    """In a process whose cache is off. Before each cold call, all that has been compiled is dropped."""
    (runs, others), models = runs_of(label), []
    found = {"`fit`": [seconds(lambda: models.append(jnll.fit(runs, progress=False))) for _ in range(2)]}
    jnll.save(models[0], folder / "model.jnll")
    for name, call in calls(runs, others, folder).items():
        if name.strip("`") not in skipped or label == "Small":
            model = jnll.load(folder / "model.jnll")
            jax.clear_caches()
            forget_programs()
            cold = seconds(partial(call, model))
            found[name] = [cold, seconds(partial(call, model), repeats=1 if cold > 3 else 3)]
            print(label, name, found[name], flush=True)
    return found


def twice(arguments, folder):
    """Whole processes: with an empty cache, and then again."""
    with tempfile.TemporaryDirectory() as cache:
        environment = {name: value for name, value in os.environ.items() if "JAX" not in name}
        environment |= {"XDG_CACHE_HOME": cache, "PYTHONDONTWRITEBYTECODE": ""}
        run = partial(subprocess.run, [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True)
        return [seconds(partial(run, check=True)) for _ in range(2)]


def commands(label, folder):
    """Each of the others reads a model as `predict` does, and then calls its function."""
    runs, others = runs_of(label)
    for name, part in {"runs.csv": runs, "new.csv": others[:100], "more.csv": others[:1]}.items():
        columns = dict(zip(part.names, part.x.T, strict=True)) | {"y": part.y}
        columns |= {} if part.grad is None else {f"d_{n}": one for n, one in zip(part.names, part.grad.T, strict=True)}
        np.savetxt(folder / name, np.column_stack([*columns.values()]), delimiter=",", header=",".join(columns))
    lines = ("fit runs.csv --target y", "update model.jnll more.csv", "predict model.jnll new.csv")
    return {f"`jnll {line.split()[0]}`": twice(["-m", "jnll", *line.split()], folder) for line in lines}


def of_model(label, skipped):
    with tempfile.TemporaryDirectory() as folder:
        found = in_fresh_process(functions, label, Path(folder), skipped, devices=1)
        return {name: times for name, times in found.items() if name != "peak_mb"} | commands(label, Path(folder))


def of_peer():
    """scikit-learn's kriging of the small table."""
    runs, others = runs_of("Small")
    predict = peers.prepared(peers.kriging, runs)
    actions = {
        "`fit`": partial(peers.prepared, peers.kriging, runs),
        "`predict`, one point": partial(predict, runs.x[:1]),
        "`predict`, 1,000 points": partial(predict, others.x[:1000]),
    }
    script = min(twice(["-c", PEER_SCRIPT], "."))
    return {name: seconds(action, repeats=3) for name, action in actions.items()} | {"`jnll predict`": script}


def times_table(results, skipped):
    columns = [results.run((label,), partial(of_model, label, skipped)) for label in MODELS]
    peer = results.run(("peer",), of_peer)

    def cell(times):
        return " / ".join(figure(float(f"{one:.2g}")) for one in times)

    lines = [
        [name, *(cell(column.get(name, ())) for column in columns), cell([peer[name]] if name in peer else ())]
        for name in columns[0]
    ]
    return markdown(["Seconds, cold / warm", *MODELS, "Kriging, small"], lines)


def scripts_table():
    """In turns, since a shared machine's speed drifts."""
    rounds = [[min(twice(["-c", PEER_SCRIPT], ".")), *twice(["-c", SCRIPT], ".")] for _ in range(3)]
    times = np.median(rounds, axis=0)
    labels = ["scikit-learn's kriging", "jnll, with an empty cache", "jnll, again"]
    lines = [[label, figure(own), figure(own / times[0])] for label, own in zip(labels, times, strict=True)]
    return markdown(["Script", "Seconds", "Ratio"], lines)


def run_by_run(name, rows):
    runs, test = split(name, rows, 1)
    model, times = jnll.fit(runs[: rows - UPDATES], progress=False), []
    for row in range(rows - UPDATES, rows):
        started = time.perf_counter()
        model = jnll.update(model, runs[row], progress=False)
        times.append(time.perf_counter() - started)
    fit = partial(jnll.fit, runs, progress=False)
    both = model, fit()
    errors = [percent_miss(one.predict(test.x) - test.y, test) for one in both]
    intervals = [one.predict_interval(test.x[:500]) for one in both]
    covered = [np.mean((lower < test.y[:500]) & (test.y[:500] < upper)) for lower, upper in intervals]
    return {"time": np.median(times) / seconds(fit), "error": errors[0] / errors[1], "covered": covered}


def updates_text(results):
    found = [results.run(("update", *case), partial(run_by_run, *case)) for case in GROUPS["real"]]
    times, errors = ([one[key] for one in found] for key in ("time", "error"))
    own, of_fit = 100 * np.mean([one["covered"] for one in found], axis=0)
    return (
        f"The median update takes **{gmean(times):.2f}** of a fit's time ({min(times):.2f} to {max(times):.2f}). "
        f"After {UPDATES}, the error is **{gmean(errors):.2f}** of a fit's ({min(errors):.2f} to {max(errors):.2f}), "
        f"and the 90 % intervals cover {own:.0f} %, where a fit's cover {of_fit:.0f} %."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=["scripts", "times", "updates"])
    parser.add_argument("--skip", nargs="+", default=[], metavar="FUNCTION", help="time these on the first model alone")
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "waiting")
    warnings.simplefilter("ignore")
    parts = {"scripts": scripts_table}
    if all(map(has_data, ("solar", "naca-lift", "truss:0"))):
        parts |= {"times": partial(times_table, results, options.skip), "updates": partial(updates_text, results)}
    for name in options.parts or parts:
        publish("performance.md", name, parts[name]() if name in parts else "The tables are missing.", options.publish)


if __name__ == "__main__":
    main()
