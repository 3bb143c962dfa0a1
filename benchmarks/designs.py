"""Do designs hold on the real solver, what do they cost, and do the intervals cover the corners of the box?

The amplifier and the bracket served in development. The burner was first run once the default was fixed.
"""

import argparse
import warnings
from functools import partial

import numpy as np

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, publish
from benchmarks.solvers import SOLVERS
from jnll.data.ranges import declared_space
from jnll.data.samples import stacked_runs

TEST_POINTS = 100  # inside, and as many at the corners
RELIABILITIES = {"default": None, "half": 0.5}


def run_all(solver, x):
    """The outputs of some runs as `fit` takes them, and each quantity `(rows,)`."""
    outputs, found = zip(*(solver.run(dict(zip(solver.bounds, row, strict=True))) for row in x), strict=True)
    columns = {name: [one[name] for one in outputs] for name in outputs[0]}
    columns = {name: np.array(own) if np.isscalar(own[0]) else stacked_runs(own) for name, own in columns.items()}
    return columns, {name: np.array([one[name] for one in found]) for name in found[0]}


def test_runs(name):
    solver, rng = SOLVERS[name], np.random.default_rng(0)
    space, unit = declared_space(solver.bounds)[1], rng.random((2, TEST_POINTS, len(solver.bounds)))
    points = {"inside": space.inputs(unit[0]), "corners": space.inputs(unit[1].round())}
    return {where: {"x": x, "true": run_all(solver, x)[1]} for where, x in points.items()}


def fitted(solver, seed):
    x = jnll.design(solver.bounds, solver.runs, seed)
    return jnll.fit(x, run_all(solver, x)[0], names=list(solver.bounds), bounds=solver.bounds, progress=False)


def searched(model, solver, search, reliability):
    """Whether a real run of the design holds, and what it costs; or None if jnll finds no design."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            aim = {"target": solver.cost, "subject_to": search.texts, "fixed": search.fixed}
            best = jnll.minimize(model, **aim, reliability=reliability)
        except jnll.InputError:
            return None
    found = {name: own[0] for name, own in run_all(solver, [best.x])[1].items()}
    is_warned = any("No design keeps" in str(one.message) for one in caught)
    return {"holds": all(search.are_kept(found)), "cost": found[solver.cost], "is_warned": is_warned}


def measure(name, seed, tests):
    solver = SOLVERS[name]
    model, found = fitted(solver, seed), {}
    for where, runs in tests.items():
        ends = {text: model[text].predict_interval(np.array(runs["x"])) for text in runs["true"]}
        found[where] = {
            text: np.mean((ends[text][0] <= true) & (true <= ends[text][1])) for text, true in runs["true"].items()
        }
    for label, reliability in RELIABILITIES.items():
        found[label] = [searched(model, solver, search, reliability) for search in solver.searches]
    return found


def line(name, cells):
    designs = {label: [one for cell in cells for one in cell[label] if one] for label in RELIABILITIES}
    held = [f"{sum(one['holds'] for one in own)} of {len(own)}" for own in designs.values()]
    warned = sum(one["is_warned"] for one in designs["default"])
    costs = [figure(np.mean([one["cost"] for one in own])) if name in SOLVERS else "" for own in designs.values()]
    covers = [
        100 * np.mean([cover for cell in cells for cover in cell[where].values()]) for where in ("inside", "corners")
    ]
    return [name, held[0], warned, costs[0], held[1], costs[1], *(f"{cover:.0f}" for cover in covers)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", type=int, default=6)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "designs")
    warnings.simplefilter("ignore")
    cells = {}
    for name in options.solvers:
        tests = results.run((name, "tests"), partial(test_runs, name))
        cells[name] = [results.run((name, seed), partial(measure, name, seed, tests)) for seed in range(options.seeds)]
    cells["all"] = [cell for own in cells.values() for cell in own]
    header = ["Solver", "Default designs that hold", "Warned of", "Mean cost", "At 0.5", "Mean cost"]
    header += ["Cover inside, %", "At the corners, %"]
    publish("accuracy.md", "designs", markdown(header, map(line, cells, cells.values())), options.publish)


if __name__ == "__main__":
    main()
