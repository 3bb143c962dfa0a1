"""Rough and noisy outputs, real and made: the default fit beside kriging, with the worst fit beside the median."""

import argparse
import warnings
from functools import partial

import numpy as np
from scipy.stats import gmean, norm

import jnll
from benchmarks import peers
from benchmarks.cases import split
from benchmarks.common import RESULTS, Results, figure, has_data, markdown, percent_miss, publish
from benchmarks.rough_outputs import MADE, NOISY, OTHERS, TARGETS, made_split, noise_free

REAL = [
    *(f"boiling_core:{j}" for j in range(5)),
    *("control_rods:0", "control_rods:11", "stock_levels:0"),
    *(f"bike_frames:{j}" for j in range(10)),
]
GROUPS = {"rough-made": TARGETS, "rough-others": OTHERS, "rough-noisy": NOISY, "rough-real": REAL}
LEVELS = np.linspace(0, 1, 201)[1::2]
WRECKED = 1.5  # times kriging's miss
FLATTERING = 0.3  # a reported Q² this far above the true one


def split_of(name, seed):
    return made_split(name, 60, seed) if name in MADE else split(name, 100, seed)


def seeds_of(name):
    return range(5 if name in MADE else 3)


def scores(name, test, predicted, quantiles):
    """In per cent of the test rows' standard deviation. CRPS is twice the mean pinball loss over all quantiles.

    The miss is against the noise-free output, where that is known.
    """
    excess = test.y - quantiles
    crps = 2 * np.mean(np.maximum(LEVELS[:, None] * excess, (LEVELS[:, None] - 1) * excess))
    truth = noise_free(name, test.x) if name in MADE else test.y
    return {
        "miss": percent_miss(predicted - truth, test),
        "crps": 100 * crps / test.y.std(),
        "q2": 1 - np.mean((predicted - test.y) ** 2) / test.y.var(),
    }


def of_kriging(name, seed):
    train, test = split_of(name, seed)
    mean, deviation = peers.kriging_moments(train, test.x)
    return scores(name, test, mean, mean + deviation * norm.ppf(LEVELS)[:, None])


def of_jnll(name, seed):
    train, test = split_of(name, seed)
    model = jnll.fit(train, seed=seed, progress=False)
    found = model.predictive(test.x)
    result = scores(name, test, found.median, found.quantile(LEVELS[:, None]))
    return result | {
        "coverage": np.mean((found.quantile(0.05) <= test.y) & (test.y <= found.quantile(0.95))),
        "flattery": model.diagnostics.q2 - result["q2"],
    }


def group_table(cells):
    """From each case's cells, as pairs of kriging's and jnll's."""
    lines, ratios, crps_ratios, wrecked, flattering = [], [], [], [], []
    for name, pairs in cells.items():
        peer, own = (
            {key: np.array([cell[key] for cell in side]) for key in side[0]} for side in zip(*pairs, strict=True)
        )
        ratios.append(np.median(own["miss"]) / np.median(peer["miss"]))
        crps_ratios.append(np.median(own["crps"]) / np.median(peer["crps"]))
        wrecked += list(own["miss"] > WRECKED * peer["miss"])
        flattering += list(own["flattery"] > FLATTERING)
        misses = [f"{figure(np.median(one['miss']))} ({figure(one['miss'].max())})" for one in (peer, own)]
        lines.append([name, *misses, f"{ratios[-1]:.2f}", f"{100 * own['coverage'].mean():.0f}"])
    table = markdown(["Output", "Kriging", "jnll", "Ratio", "Coverage"], lines)
    return (
        f"{table}\n\nMean ratio **{gmean(ratios):.2f}**, and {gmean(crps_ratios):.2f} for CRPS. "
        f"Of {len(wrecked)} fits, {sum(wrecked)} wrecked and {sum(flattering)} flattering."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/")
    options = parser.parse_args()
    results = Results(RESULTS / "rough")
    warnings.simplefilter("ignore")

    def pair(name, seed):
        return [results.run((one.__name__, name, seed), partial(one, name, seed)) for one in (of_kriging, of_jnll)]

    for group in options.groups:
        if cells := {name: [pair(name, seed) for seed in seeds_of(name)] for name in filter(has_data, GROUPS[group])}:
            publish("accuracy.md", group, group_table(cells), options.publish)


if __name__ == "__main__":
    main()
