"""Tables 1 and 2 of the paper and its figures, at its settings. Finished cells are kept, so a run resumes."""

import argparse
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import optax

import jnll
from benchmarks.common import DOCS, RESULTS, figure, markdown, median_and_range, publish
from benchmarks.paper_settings import EPOCHS, EXPERIMENTS, VALIDATION_ROWS
from jnll.model.diagnostics import History

MEASURES = {"sensitivity": "Sens %", "rrmse": "RRMSE %", "l1": "Rl1 %", "l2": "Rl2 %"}
DEFAULT, KINDS = "Default fit", ["Default", "New", "Old", "AS"]
OLD_NLL_PATIENCE = 200
PLOTTED_POINTS = 300

sgd = cache(optax.sgd)


@cache
def runs(name, rows, seed, design):
    return getattr(jnll.problems, name).sample(rows, seed, design)


def split(name, rows, seed):
    return runs(name, rows, seed, "latin"), runs(name, EXPERIMENTS[name].test_rows, 200, "uniform")


@dataclass(frozen=True)
class AsInThePaper:
    """One method on one problem, for `jnll.compare`."""

    name: str
    label: str
    epochs: int = EPOCHS
    validate_on_test: bool = False

    def __call__(self, train, seed, checkpoint=None):
        problem = getattr(jnll.problems, self.name)
        settings = {"bounds": (problem.lower, problem.upper), "seed": seed, "progress": False}
        if self.label == DEFAULT:
            return jnll.fit(train, **settings)
        test = split(self.name, len(train), seed)[1]
        validation = test if self.validate_on_test else runs(self.name, VALIDATION_ROWS, 100, "latin")
        return jnll.fit(train, method=self.method(train), validation=validation, checkpoint=checkpoint, **settings)

    def method(self, train):
        experiment, problem = EXPERIMENTS[self.name], getattr(jnll.problems, self.name)
        shared = {"layers": experiment.layers, "epochs": self.epochs, "link": experiment.link}
        if self.label == "New NLL":
            return jnll.NewNLL(learning_rate=experiment.new_rate, **shared)
        if self.label.startswith("AS"):
            return jnll.ActiveSubspace(int(self.label[-1]), experiment.subspace_link)
        # SGD depends on the size of f. The authors' program leaves a formula as it is, and maps a table onto [0, 1].
        grad = train.grad * (problem.upper - problem.lower) / (np.ptp(train.y) if self.name == "burgers" else 1)
        if experiment.old_form == "tilde":  # the rates belong to the original program, which takes the root of the mean
            grad = grad * np.sqrt(len(grad))
        return jnll.OldNLL(
            active=int(self.label[-1]),
            form=experiment.old_form,
            optimizer=sgd(experiment.old_rate),
            gradient_norm=float(np.sqrt(np.mean(np.sum(grad**2, axis=1)))),
            patience=OLD_NLL_PATIENCE,
            **shared,
        )


@dataclass(frozen=True)
class Resuming:
    """A fit that takes hours, and so keeps its state in a folder."""

    method: AsInThePaper
    folder: Path

    def __call__(self, train, seed):
        return self.method(
            train, seed, self.folder / f"{self.method.name} {self.method.label} {len(train)} {seed}.ckpt"
        )

    def __repr__(self):
        return repr(self.method)


def measure(model, test):
    predicted, t, shares = model.predict(test.x), model.transform(test.x), model.sensitivity(test.x, test.grad)

    def spline_error(coordinates, y):
        curve = jnll.links.Spline().fit(coordinates, y)
        with jax.enable_x64(True):
            return 100 * jnll.metrics.relative_l2(test.y, np.asarray(jax.vmap(curve)(t)))

    history = model.diagnostics.history
    return {
        "sensitivity": 100 * shares[: model.active].sum(),
        "rrmse": 100 * jnll.metrics.rrmse(test.y, predicted),
        "l1": 100 * jnll.metrics.relative_l1(test.y, predicted),
        "l2": 100 * jnll.metrics.relative_l2(test.y, predicted),
        "spline": spline_error(model.transform(model.samples.x), model.samples.y),
        "floor": spline_error(t, test.y),
        "epochs": history.epochs[-1] if history else 0,
        "shares": shares,
        "history": history and [history.epochs, history.training, history.validation],
        "regression": [array[:PLOTTED_POINTS] for array in (t, test.y, predicted)],
    }


def cells_of(name, label, rows, seeds, epochs=EPOCHS, folder=None):
    method = AsInThePaper(name, label, epochs)
    method = Resuming(method, folder) if folder and label.startswith("Old") else method
    cells = jnll.compare(partial(split, name), {label: method}, rows, seeds, measure=measure, folder=folder).cells
    if reasons := [cell["reason"] for cell in cells if "reason" in cell]:
        raise RuntimeError(f"{label} failed on {name} at {rows} rows: {reasons[0]}")
    return cells


def seeds_for(name, label, rows):
    """One where a fit takes minutes."""
    is_wide, is_long = name in ("f4", "f5"), rows > 100
    is_slow = {"Default": is_long, "New": is_wide and is_long, "Old": is_wide, "AS": False}
    return 1 if is_slow[label.split()[0]] else 3


def line(name, label, rows, cells):
    printed = EXPERIMENTS[name].printed.get(label, {}).get(rows)
    values = {key: [cell[key] for cell in cells] for key in MEASURES}
    own = [median_and_range(found) if key == "l2" else figure(np.median(found)) for key, found in values.items()]
    if not printed:
        return [label, rows, *own, "", ""]
    extras = [figure(np.median([cell[key] for cell in cells])) for key in ("spline", "floor")]
    return [label, rows, *(f"{ours} *{theirs:g}*" for ours, theirs in zip(own, printed, strict=True)), *extras]


def table(name, lines):
    ordered = [lines[label, rows] for label, rows in every_cell(name) if (label, rows) in lines]
    return markdown(["Method", "Rows", *MEASURES.values(), "Spline", "Floor"], ordered)


def every_cell(name):
    printed = EXPERIMENTS[name].printed
    return [(label, rows) for label in (DEFAULT, *printed) for rows in printed["New NLL"]]


def draw(name, rows, found, folder):
    from matplotlib import pyplot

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
    parser.add_argument("--methods", nargs="+", choices=KINDS, default=KINDS)
    parser.add_argument("--rows", nargs="+", type=int, help="only these columns of the tables")
    parser.add_argument("--quick", action="store_true", help="R0 at 20 rows, one seed and 100 epochs")
    parser.add_argument("--results", type=Path, help="the folder for finished cells and figures")
    parser.add_argument("--publish", action="store_true", help="write the tables of these problems into docs/")
    options = parser.parse_args()
    if options.publish and (options.quick or options.rows or options.methods != parser.get_default("methods")):
        parser.error(
            "the docs take a problem's whole table, so --publish goes with none of --quick, --rows and --methods"
        )
    names, sizes, epochs = (["r0"], [20], 100) if options.quick else (options.problems, options.rows, EPOCHS)
    folder = options.results or RESULTS / ("paper-quick" if options.quick else "paper")
    kinds, drawn = set(options.methods) - ({"Default"} if options.quick else set()), 20 if options.quick else 500
    for name in names:
        lines, first = {}, {}
        for label, rows in every_cell(name):
            if label.split()[0] in kinds and rows in (sizes or [rows]):
                cells = cells_of(
                    name, label, rows, 1 if options.quick else seeds_for(name, label, rows), epochs, folder
                )
                lines[label, rows], first[label, rows] = line(name, label, rows, cells), cells[0]
                print(name, *lines[label, rows], sep=" | ", flush=True)
        publish("paper.md", name, table(name, lines), options.publish)
        if all((label, drawn) in first for label in EXPERIMENTS[name].printed):
            found = {label: first[label, drawn] for label in EXPERIMENTS[name].printed}
            draw(name, drawn, found, DOCS / "images" if options.publish else folder)


if __name__ == "__main__":
    main()
