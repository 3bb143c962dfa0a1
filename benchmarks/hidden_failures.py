"""How often a failure campaign's 90 % interval holds the truth: on `uqtestfuns`, and on a trap after Breitung."""

import argparse
import warnings
from functools import partial

import numpy as np
import uqtestfuns
from scipy.special import ndtr

import jnll
from benchmarks.common import RESULTS, Results, markdown, publish
from jnll.data.uncertain import normal_points

BUDGET, BATCH, MOST_INPUTS = 40, 2, 8
REFERENCE_SAMPLES, WIDENING = 2**21, 1.8


def trap(u):
    """The gentle slope turns steep beyond the first runs, and the steep one turns gentle."""
    first = np.where(u[:, 0] > 3.5, 4 - u[:, 0], 0.85 - 0.1 * u[:, 0])
    return np.minimum(first, np.where(u[:, 1] > 2, 0.5 - 0.1 * u[:, 1], 2.3 - u[:, 1]))


def problems():
    """Each is a margin, as a function of independent standard normal numbers, with their count."""
    found = {"trap": (trap, 2)}
    for name in uqtestfuns.list_functions(tag="reliability", tabulate=False):
        if (function := uqtestfuns.create(name)).input_dimension <= MOST_INPUTS:
            found[name] = partial(_margin, function), function.input_dimension
    return found


def _margin(function, u):
    shares = ndtr(u).clip(1e-15, 1 - 1e-15)
    return function(
        np.column_stack([one.icdf(own) for one, own in zip(function.prob_input.marginals, shares.T, strict=True)])
    )


def measure(margin, n, seed):
    u = WIDENING * normal_points(REFERENCE_SAMPLES, n, seed=0)
    truth = np.mean(WIDENING**n * np.exp(-np.sum(u**2, axis=1) * (1 - WIDENING**-2) / 2) * (margin(u) < 0))
    inputs = jnll.Uncertain({f"u{j}": "normal(mean=0, std=1)" for j in range(n)})
    settings = {"failure": "y < 0", "batch": BATCH, "seed": seed, "progress": False}
    risk, model = jnll.campaign(lambda x: margin(np.array([list(x.values())]))[0], inputs, BUDGET, **settings)
    lower, upper = risk.interval
    return {"truth": truth, "found": risk.probability, "lower": lower, "upper": upper, "runs": len(model.samples)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results, lines, held = parser.parse_args(), Results(RESULTS / "hidden_failures"), [], []
    warnings.simplefilter("ignore")
    for name, (margin, n) in problems().items():
        cells = [results.run((name, seed), partial(measure, margin, n, seed)) for seed in options.seeds]
        held += [cell["lower"] <= cell["truth"] <= cell["upper"] for cell in cells]
        lines.append(
            [name, n, *"{truth:.3g}|{runs}|{found:.3g}|{lower:.3g} to {upper:.3g}".format(**cells[0]).split("|")]
        )
    table = markdown(["Problem", "Inputs", "Probability", "Runs", "jnll", "Its interval"], lines)
    text = f"{table}\n\nThe interval holds the truth in **{sum(held)} of {len(held)}** campaigns."
    publish("accuracy.md", "hidden_failures", text, options.publish)


if __name__ == "__main__":
    main()
