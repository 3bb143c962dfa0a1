"""Do 15 random runs and 10 suggested ones beat 25 random runs?"""

import argparse
import warnings
from functools import partial

import numpy as np

import jnll
from benchmarks.cases import FORMULAS, SEEDS, split
from benchmarks.common import RESULTS, Results, figure, markdown, percent_error

CASES = ["r0", "borehole", "well", "wing", "otl", "piston", "ishigami", "friedman", "kink", "dette", "robot"]
FIRST, MORE = 15, 10


def measure(design, name, seed):
    problem, (train, test) = FORMULAS[name], split(name, FIRST + MORE, seed)
    fit, x = partial(jnll.fit, bounds=(problem.lower, problem.upper)), train.x
    if design == "suggested":
        x = np.vstack([x[:FIRST], jnll.suggest(fit(train[:FIRST]), MORE, seed)])
    return {"error": percent_error(fit(x, *problem.evaluate(x)).predict, test)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=FORMULAS, default=CASES)
    options, results = parser.parse_args(), Results(RESULTS / "next-runs")
    warnings.simplefilter("ignore", jnll.JnllWarning)
    medians = {}
    for name in options.cases:
        random, suggested = (
            np.array(
                [results.run((design, name, seed), partial(measure, design, name, seed))["error"] for seed in SEEDS]
            )
            for design in ("random", "suggested")
        )
        medians[name] = np.median([random, suggested, suggested / random], axis=1)
    lines = [[name, *map(figure, numbers)] for name, numbers in medians.items()]
    table = markdown(["Case", "25 random", "15 random, 10 suggested", "Ratio"], lines)
    overall = np.median([numbers[2] for numbers in medians.values()])
    print(f"\n{table}\n\nMedian ratio: {overall:.2f}.")


if __name__ == "__main__":
    main()
