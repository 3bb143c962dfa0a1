"""Does a search that chooses its levels match one on the finest level alone, for half the cost?

The cheap level costs a tenth. A third search has a fifth more to spend, and a cheap level that misleads.
"""

import argparse
import time
import warnings
from functools import partial
from itertools import product

import numpy as np
import scipy.optimize
from scipy.stats import gmean

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, publish
from benchmarks.fidelities import FLOOR, suite
from benchmarks.solvers import SOLVERS, bracket

SHARES = {"Finest alone": 1.0, "Finest alone, half the cost": 0.5, "Levels, half the cost": 0.5, "Misleading": 1.2}


def least_and_spread(case):
    x, fine = case.points(4096, 0), case.functions[-1]
    bounds = list(zip(case.lower, case.upper, strict=True))
    ends = [scipy.optimize.minimize(lambda x: fine(x[None])[0], one, bounds=bounds) for one in x[fine(x).argsort()[:8]]]
    return min(end.fun for end in ends), fine(x).std()


def on_suite(case, label, seed):
    """The regret, in per cent of the function's standard deviation. The finest level alone has 5n + 10 runs."""
    least, spread = least_and_spread(case)
    waves = 4 * np.random.default_rng(seed).normal(size=(len(case.lower), 3)) / np.sqrt(len(case.lower))

    def simulate(design):
        level, x = design.pop("level", 1), np.array([list(design.values())])
        if level == 0 and label == "Misleading":
            return least + spread * np.sum(1 + np.sin((x - case.lower) / (case.upper - case.lower) @ waves))
        return case.functions[level](x)[0]

    bounds = {f"x{j}": ends for j, ends in enumerate(zip(case.lower, case.upper, strict=True))}
    fidelity = None if label.startswith("Finest") else {"level": {0: 0.1, 1: 1}}
    budget, started = int(SHARES[label] * (5 * len(bounds) + 10)), time.perf_counter()
    best, model = jnll.campaign(simulate, bounds, budget, minimize=True, fidelity=fidelity, seed=seed, progress=False)
    regret = max(100 * (best["y"] - least) / spread, FLOOR)
    return {"regret": regret, "finest": len(model.samples), "seconds": time.perf_counter() - started}


def on_bracket(label, seed):
    """The least mass in kg under 160 MPa, at an angle of 30. The finest mesh alone has 24 runs."""

    def simulate(design):
        fineness = design.pop("fineness", 4)
        found = bracket(design | {"angle": 30}, fineness)[1]
        return {"mass": found["mass"], "stress": found["max(stress)"]}

    bounds = {name: ends for name, ends in SOLVERS["bracket"].bounds.items() if name != "angle"}
    fidelity = None if label.startswith("Finest") else {"fineness": {1: 0.05, 2: 0.2, 4: 1}}
    aim = {"minimize": "mass", "subject_to": "stress <= 160", "fidelity": fidelity}
    best, model = jnll.campaign(simulate, bounds, int(SHARES[label] * 24), **aim, seed=seed, progress=False)
    return {"regret": best["mass"], "finest": len(model.samples)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="the search was developed on 5 and 6")
    parser.add_argument(
        "--cases", nargs="+", default=["bracket", *(name for name, case in suite().items() if len(case.lower) <= 4)]
    )
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results, regrets = parser.parse_args(), Results(RESULTS / "level_searches"), {}
    warnings.simplefilter("ignore")
    for name, label in product(options.cases, SHARES):
        if (name, label) != ("bracket", "Misleading"):
            search = on_bracket if name == "bracket" else partial(on_suite, suite()[name])
            cells = [results.run((name, label, seed), partial(search, label, seed)) for seed in options.seeds]
            regrets.setdefault(name, []).append(gmean([cell["regret"] for cell in cells]))
    lines = [[name, *map(figure, own), *[""] * (len(SHARES) - len(own))] for name, own in regrets.items()]
    lines.append(["Mean on `mf2`", *map(figure, gmean([own for name, own in regrets.items() if name != "bracket"]))])
    publish("accuracy.md", "level_searches", markdown(["Case", *SHARES], lines), options.publish)


if __name__ == "__main__":
    main()
