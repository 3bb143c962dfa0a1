"""Fits of several fidelities beside SMT's co-kriging: on the suite `mf2`, Burgers' equation and the bracket."""

import argparse
import contextlib
import io
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import gmean, qmc

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, percent_miss, publish
from benchmarks.solvers import SOLVERS, bracket

FLOOR = 0.1  # per cent, below which an error counts as that


class Levels(NamedTuple):
    functions: list[Callable]  # of points `(rows, n)`, from the cheapest
    lower: np.ndarray
    upper: np.ndarray
    tests: int = 1000

    def points(self, count, seed):
        return qmc.scale(qmc.LatinHypercube(len(self.lower), rng=seed).random(count), self.lower, self.upper)

    def runs(self, seed):
        """For n inputs, each level adds 2n + 4 points to the finer ones', and the cheapest 10n + 10."""
        n = len(self.lower)
        counts = [2 * n + 4, *[2 * n + 4] * (len(self.functions) - 2), 10 * n + 10]
        parts = [self.points(count, 10 * seed + k) for k, count in enumerate(counts)]
        designs = [np.vstack(parts[: len(parts) - k]) for k in range(len(parts))]
        return [jnll.Samples(x, function(x)) for function, x in zip(self.functions, designs, strict=True)]


def suite():
    import mf2

    return {one.name: Levels([one.low, one.high], one.l_bound, one.u_bound) for one in mf2.bi_fidelity_functions}


def burgers():
    problems = [jnll.problems.burgers_problem(dx, dx / 40) for dx in (10, 2, 0.4)]
    functions = [lambda x, problem=problem: np.asarray(problem.evaluate(x)[0]) for problem in problems]
    return Levels(functions, problems[0].lower, problems[0].upper, tests=200)


def highest_stress(x, fineness):
    return np.array([bracket(dict(enumerate(row)), fineness)[1]["max(stress)"] for row in x])


def cases():
    stress = [partial(highest_stress, fineness=fineness) for fineness in (1, 2, 4)]
    meshes = {"Burgers": burgers(), "bracket": Levels(stress, *np.transpose([*SOLVERS["bracket"].bounds.values()]), 60)}
    return suite() | meshes


def by_jnll(runs, case, seed, has_cheap=True):
    cheap = runs[:-1] if has_cheap else None
    model = jnll.fit(runs[-1], cheap=cheap, bounds=(case.lower, case.upper), seed=seed, progress=False)
    return lambda x: (model.predict(x), *model.predict_interval(x))


def by_smt(runs, case, seed):
    from smt.applications.mfk import MFK

    model = MFK(theta0=[1.0] * len(case.lower), print_global=False)
    for level, own in enumerate(runs[:-1]):
        model.set_training_values(own.x, own.y, name=level)
    model.set_training_values(runs[-1].x, runs[-1].y)
    with contextlib.redirect_stdout(io.StringIO()):
        model.train()

    def predict(x):
        mean, half_width = model.predict_values(x).ravel(), 1.645 * np.sqrt(model.predict_variances(x).clip(0)).ravel()
        return mean, mean - half_width, mean + half_width

    return predict


METHODS = {"SMT's MFK": by_smt, "jnll, finest runs alone": partial(by_jnll, has_cheap=False), "jnll": by_jnll}


def simulated(case, seed):
    """The runs of each level, and then the test runs."""
    x = case.points(case.tests, 1000)
    runs = [*case.runs(seed), jnll.Samples(x, case.functions[-1](x))]
    return {"x": [one.x for one in runs], "y": [one.y for one in runs]}


def measure(method, case, found, seed):
    *runs, test = map(jnll.Samples, found["x"], found["y"])
    started = time.perf_counter()
    predict = method(runs, case, seed)
    seconds, (predicted, lower, upper) = time.perf_counter() - started, predict(test.x)
    cover = 100 * np.mean((lower <= test.y) & (test.y <= upper))
    return {"error": max(percent_miss(predicted - test.y, test), FLOOR), "cover": cover, "seconds": seconds}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1], help="the fit was developed on 5 and 6")
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results, cells = parser.parse_args(), Results(RESULTS / "fidelities"), {}
    warnings.simplefilter("ignore")
    for (name, case), seed in product(cases().items(), options.seeds):
        found = results.run((name, seed), partial(simulated, case, seed))
        for label, method in METHODS.items():
            cell = results.run((name, seed, label), partial(measure, method, case, found, seed))
            cells.setdefault(name, {}).setdefault(label, []).append(cell)

    lines, ratios = [], {}
    for name, own in cells.items():
        errors = [gmean([cell["error"] for cell in own[label]]) for label in METHODS]
        covers = [", ".join(f"{cell['cover']:.0f}" for cell in own[label]) for label in ("SMT's MFK", "jnll")]
        ratios[name] = errors[-1] / errors[0]
        lines.append([name, *map(figure, [*errors, ratios[name]]), *covers])
    narrow = [cell["cover"] < 80 for name in suite() for cell in cells[name]["jnll"]]
    text = markdown(["Case", *METHODS, "Ratio", "MFK's cover", "jnll's cover"], lines)
    text += f"\n\nMean ratio on `mf2`: **{gmean([ratios[name] for name in suite()]):.2f}**. "
    text += f"There, jnll's intervals cover under 80 % in {sum(narrow)} of {len(narrow)} fits."
    publish("accuracy.md", "fidelities", text, options.publish)


if __name__ == "__main__":
    main()
