"""Accuracy, the fit's own estimate and coverage, on test functions that nobody here chose: those of `uqtestfuns`."""

import argparse
import warnings
from functools import cache, partial

import numpy as np
import uqtestfuns
from scipy.stats import gmean, qmc

import jnll
from benchmarks import peers
from benchmarks.cases import TEST_ROWS
from benchmarks.common import RESULTS, Results, markdown, percent_miss, publish

SEEDS = {"Seeds 0 and 1": (0, 1), "Seeds 2 and 3": (2, 3)}  # the intervals' law was fitted on the first two
FREE_INPUTS = 4  # of a function that takes any number
FLOOR = 0.1  # per cent: smaller errors count as this
WORSE = 1.2  # times kriging's error


@cache
def function(name):
    is_free = name in uqtestfuns.list_functions(input_dimension="M", tabulate=False)
    return uqtestfuns.create(name, input_dimension=FREE_INPUTS) if is_free else uqtestfuns.create(name)


def split(name, seed):
    """A Latin hypercube of ten runs for each input, and random points, both through the function's own marginals."""
    simulate, rng = function(name), np.random.default_rng(seed)
    n = simulate.input_dimension
    rows = int(np.clip(10 * n, 20, 100))
    unit = np.vstack([qmc.LatinHypercube(n, rng=rng).random(rows), rng.random((TEST_ROWS, n))])
    x = np.column_stack([one.icdf(own) for one, own in zip(simulate.prob_input.marginals, unit.T, strict=True)])
    runs = jnll.Samples(x, simulate(x))
    return runs[:rows], runs[rows:]


def names():
    scalar = uqtestfuns.list_functions(output_dimension=1, tabulate=False)
    return [name for name in scalar if np.ptp(split(name, 0)[0].y)]


def of_kriging(name, seed):
    train, test = split(name, seed)
    return {"error": percent_miss(peers.prepared(peers.kriging, train)(test.x) - test.y, test)}


def of_jnll(name, seed):
    train, test = split(name, seed)
    model = jnll.fit(train, seed=seed, progress=False)
    lower, upper = model.predict_interval(test.x)
    return {
        "error": percent_miss(model.predict(test.x) - test.y, test),
        "estimate": 100 * model.diagnostics.expected_rms_error / test.y.std(),
        "coverage": np.mean((lower <= test.y) & (test.y <= upper)),
    }


def measures(peer, own):
    """From each one's cells."""
    kriging, error, estimate = (
        np.maximum([cell[key] for cell in cells], FLOOR)
        for cells, key in ((peer, "error"), (own, "error"), (own, "estimate"))
    )
    coverage = np.array([cell["coverage"] for cell in own])

    def shares(is_high, is_low, high, low):
        right, above, below = (f"{100 * one.mean():.0f} %" for one in (~is_high & ~is_low, is_high, is_low))
        return f"{right}; {high} on {above}, {low} on {below}"

    return {
        "Error over kriging's": f"{gmean(error / kriging):.2f}",
        f"Fits with over {WORSE} times kriging's error": np.sum(error > WORSE * kriging),
        "The RMS error to expect at new points is within a factor of 2 of the truth": shares(
            estimate > 2 * error, estimate < error / 2, "too high", "too low"
        ),
        "The 90 % interval covers 80 to 98 %": shares(coverage > 0.98, coverage < 0.8, "more", "less"),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "public_suite")
    warnings.simplefilter("ignore")

    def column(seeds):
        cases = [(name, seed) for name in names() for seed in seeds]
        return measures(
            *(
                [results.run((one.__name__, *case), partial(one, *case)) for case in cases]
                for one in (of_kriging, of_jnll)
            )
        )

    columns = [column(seeds) for seeds in SEEDS.values()]
    lines = [[label, *(one[label] for one in columns)] for label in columns[0]]
    publish("accuracy.md", "public-suite", markdown([f"Over {2 * len(names())} fits", *SEEDS], lines), options.publish)


if __name__ == "__main__":
    main()
