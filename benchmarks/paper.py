"""Tables 1 and 2 of the paper and its figures, at its settings. Finished cells are kept, so a run resumes."""

import argparse
import time
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import optax

import jnll
from benchmarks.common import DOCS, RESULTS, Results, figure, markdown, publish
from benchmarks.paper_settings import EPOCHS, EXPERIMENTS, VALIDATION_ROWS
from jnll.model.diagnostics import History

MEASURES = {"sensitivity": "Sens %", "rrmse": "RRMSE %", "l1": "Rl1 %", "l2": "Rl2 %"}
SECONDS_FOR_MORE_SEEDS = 60
OLD_NLL_PATIENCE = 200
OLD_NLL_WORK = 3e8  # epochs × rows × n². Where the loss creeps down and never stalls, this ends the run.
PLOTTED_POINTS = 300

sgd = cache(optax.sgd)


@cache
def runs(name, rows, seed, design):
    return getattr(jnll.problems, name).sample(rows, seed, design)


def method_for(name, label, train, epochs):
    experiment, problem = EXPERIMENTS[name], getattr(jnll.problems, name)
    shared = {"layers": experiment.layers, "epochs": epochs, "link": experiment.link}
    if label == "New NLL":
        return jnll.NewNLL(learning_rate=experiment.new_rate, **shared)
    if label.startswith("AS"):
        return jnll.ActiveSubspace(int(label[-1]), experiment.subspace_link)
    # SGD depends on the size of f. The authors' program leaves a formula as it is, and maps a table onto [0, 1].
    grad = train.grad * (problem.upper - problem.lower) / (np.ptp(train.y) if name == "burgers" else 1)
    if experiment.old_form == "tilde":  # the rates belong to the original program, which takes the root of the mean
        grad = grad * np.sqrt(len(grad))
    shared["epochs"] = min(epochs, max(100, 100 * int(OLD_NLL_WORK / train.x.size / len(train.names) / 100)))
    return jnll.OldNLL(
        active=int(label[-1]),
        form=experiment.old_form,
        optimizer=sgd(experiment.old_rate),
        gradient_norm=float(np.sqrt(np.mean(np.sum(grad**2, axis=1)))),
        patience=OLD_NLL_PATIENCE,
        **shared,
    )


def measure(name, label, rows, seed, epochs):
    problem, experiment = getattr(jnll.problems, name), EXPERIMENTS[name]
    train = runs(name, rows, seed, "latin")
    validation, test = runs(name, VALIDATION_ROWS, 100, "latin"), runs(name, experiment.test_rows, 200, "uniform")
    method, box, started = method_for(name, label, train, epochs), (problem.lower, problem.upper), time.perf_counter()
    model = jnll.fit(train, method=method, validation=validation, bounds=box, seed=seed)
    seconds = time.perf_counter() - started
    predicted, t, shares = model.predict(test.x), model.transform(test.x), model.sensitivity(test.x, test.grad)

    def spline_error(coordinates, y):
        curve = jnll.links.Spline().fit(coordinates, y)
        return 100 * jnll.metrics.relative_l2(test.y, np.asarray(jax.vmap(curve)(t)))

    history = model.diagnostics.history
    with jax.enable_x64(True):
        return {
            "sensitivity": 100 * shares[: model.active].sum(),
            "rrmse": 100 * jnll.metrics.rrmse(test.y, predicted),
            "l1": 100 * jnll.metrics.relative_l1(test.y, predicted),
            "l2": 100 * jnll.metrics.relative_l2(test.y, predicted),
            "spline": spline_error(model.transform(train.x), train.y),
            "floor": spline_error(t, test.y),
            "epochs": history.epochs[-1] if history else 0,
            "seconds": seconds,
            "shares": shares,
            "history": history and [history.epochs, history.training, history.validation],
            "regression": [array[:PLOTTED_POINTS] for array in (t, test.y, predicted)],
        }


def table(name, results):
    def cell(found, key):
        values = [result[key] for result in found]
        return figure(np.median(values)) + (f" ({figure(min(values))}–{figure(max(values))})" if found[1:] else "")

    lines = []
    for label, by_rows in EXPERIMENTS[name].printed.items():
        for rows, printed in by_rows.items():
            if found := list(filter(None, (results.get(name, label, rows, seed) for seed in range(3)))):
                pairs = [f"{cell(found, key)} *{theirs:g}*" for key, theirs in zip(MEASURES, printed, strict=True)]
                extras = [figure(np.median([result[key] for result in found])) for key in ("spline", "floor")]
                epochs = ", ".join(str(result["epochs"]) for result in found) if "Old" in label else ""
                lines.append([label, rows, *pairs, *extras, epochs])
    return markdown(["Method", "Rows", *MEASURES.values(), "Spline", "Floor", "Epochs"], lines)


def draw(name, rows, results, folder):
    from matplotlib import pyplot

    found = {label: result for label in EXPERIMENTS[name].printed if (result := results.get(name, label, rows, 0))}
    if not found:
        return
    canvas = pyplot.figure(figsize=(13, 7), layout="constrained")
    top, bottom = canvas.subfigures(2)
    shares, losses, errors = top.subplots(1, 3)
    jnll.plots.shares({label: result["shares"] for label, result in found.items()}, shares)
    trained = {label: History(*map(np.array, cell["history"])) for label, cell in found.items() if cell["history"]}
    jnll.plots.losses(trained, losses)
    by_method = {label: {MEASURES[key]: cell[key] for key in ("rrmse", "l1", "l2")} for label, cell in found.items()}
    jnll.plots.errors(by_method, errors)
    for axes, (label, result) in zip(bottom.subplots(1, len(found), squeeze=False)[0], found.items(), strict=True):
        jnll.plots.regression(*result["regression"], axes).set_title(label)
    canvas.suptitle(f"{name}, {rows} rows, seed 0")
    canvas.savefig(folder / f"paper-{name}.png", dpi=80)
    pyplot.close(canvas)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    parser.add_argument("--methods", nargs="+", choices=["New", "Old", "AS"], default=["New", "Old", "AS"])
    parser.add_argument("--rows", nargs="+", type=int, help="only these columns of the tables")
    parser.add_argument("--quick", action="store_true", help="R0 at 20 rows, one seed and 100 epochs")
    parser.add_argument("--results", type=Path, help="the folder for finished cells and figures")
    parser.add_argument("--publish", action="store_true", help="write the tables and figures into docs/")
    options = parser.parse_args()
    if options.quick and options.publish:
        parser.error("a quick run is not for the docs")
    names, sizes, epochs = (["r0"], [20], 100) if options.quick else (options.problems, options.rows, EPOCHS)
    results = Results(options.results or RESULTS / ("paper-quick" if options.quick else "paper"))
    for name in names:
        for label, by_rows in EXPERIMENTS[name].printed.items():
            for rows in by_rows:
                if label.split()[0] in options.methods and rows in (sizes or by_rows):
                    for seed in range(1 if options.quick else 3):
                        result = results.run(
                            (name, label, rows, seed), partial(measure, name, label, rows, seed, epochs)
                        )
                        if seed == 0 and result["seconds"] > SECONDS_FOR_MORE_SEEDS:
                            break
    for name in names:
        publish("paper.md", name, table(name, results), options.publish)
        draw(name, 20 if options.quick else 500, results, DOCS / "images" if options.publish else results.folder)


if __name__ == "__main__":
    main()
