"""Curves from 60 runs, beside kriged principal components: the error, the band, the peak, and calibrations."""

import argparse
import time
import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks.common import RESULTS, Results, archive, figure, has_data, markdown, publish
from benchmarks.peers import kriging, prepared
from jnll.problems import CurveProblem

ROWS, TEST_ROWS, COMPONENTS = 60, 300, 20
TIMES, FREQUENCIES = np.linspace(0, 1, 300), np.linspace(0.5, 10, 300)
MEASURED, NOISE, DISCREPANCY = 500, 0.05, 0.1  # points, and shares of the curves' spread


def _ringing(x):
    omega, zeta, gain, delay = x
    phase = omega * jnp.maximum(TIMES - delay, 0)
    return gain * (1 - jnp.exp(-zeta * phase) * (jnp.cos(phase) + zeta * jnp.sin(phase)))


def _resonances(x):
    first, second = (1 / (1 - (FREQUENCIES / n) ** 2 + 2j * x[2] * FREQUENCIES / n) for n in x[:2])
    return abs(first + x[3] * second)


PROBLEMS = {
    "shock": jnll.problems.shock,
    "ringing": CurveProblem(_ringing, TIMES, (15, 0.05, 0.8, 0.02), (40, 0.3, 1.2, 0.15), ("w", "z", "g", "d")),
    "resonances": CurveProblem(_resonances, FREQUENCIES, (2, 5.5, 0.03, 0.2), (4, 8, 0.08, 0.6), ("a", "b", "z", "s")),
    "outbreak": jnll.problems.outbreak,
}
CASES = [*PROBLEMS, "copper_flyer", "ice_sheet"]


def split(name, seed):
    if name in PROBLEMS:
        return PROBLEMS[name].sample(ROWS, seed), PROBLEMS[name].sample(TEST_ROWS, 1000 + seed, "uniform")
    arrays = archive(name)
    runs = jnll.Samples(arrays["x"], jnll.Curves(arrays["axis"], arrays["y"]))
    order = np.random.default_rng(seed).permutation(len(runs))
    return runs[order[:ROWS]], runs[order[ROWS:]]


def kriged_components(runs, x):
    mean = runs.y.mean(axis=0)
    directions = np.linalg.svd(runs.y - mean, full_matrices=False)[2][:COMPONENTS]
    scores = [prepared(kriging, jnll.Samples(runs.x, own))(x) for own in directions @ (runs.y - mean).T]
    return mean + np.transpose(scores) @ directions


def percent(predicted, true):
    return 100 * np.sqrt(np.mean((predicted - true) ** 2) / true.var(axis=0).mean())


def calibrations(problem, model, seed):
    """Of one measurement with unknown noise, and of the same with a smooth discrepancy."""
    rng, axis = np.random.default_rng(seed), model.axis
    truth, at = rng.uniform(*model.bounds), np.linspace(axis[0], axis[-1], MEASURED)
    spread = np.sqrt(model.samples.y.var(axis=0).mean())
    noisy = np.interp(at, axis, problem.evaluate(truth).values) + NOISE * spread * rng.normal(size=MEASURED)
    wave = 2**0.5 * np.sin(2 * np.pi * (rng.uniform(0.5, 2) * np.linspace(0, 1, MEASURED) + rng.random()))
    found, started = {}, time.perf_counter()
    for label, measured in (("held", noisy), ("held_with_gap", noisy + DISCREPANCY * spread * wave)):
        low, high = np.quantile(jnll.calibrate(model, jnll.Curves(at, measured)), [0.025, 0.975], axis=0)
        found[label] = np.mean((low <= truth) & (truth <= high))
    return found | {"calibration_seconds": (time.perf_counter() - started) / 2}


def measure(name, seed):
    runs, test = split(name, seed)
    started = time.perf_counter()
    model = jnll.fit(runs, seed=seed)
    seconds, found, peaks = time.perf_counter() - started, jnll.score(model, test), test.y.max(axis=1)
    direct = jnll.fit(runs.x, runs.y.max(axis=1))
    return {
        "error": found.percent,
        "estimate": model.diagnostics.expected_rms_error / found.miss * found.percent,
        "cover": 100 * found.coverage,
        "peer": percent(kriged_components(runs, test.x), test.y),
        "peak": percent(model[f"max({model.targets[0]})"].predict(test.x), peaks)
        / percent(direct.predict(test.x), peaks),
        "seconds": seconds,
    } | (calibrations(PROBLEMS[name], model, seed) if name in PROBLEMS else {})


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    parser.add_argument("--seeds", type=int, nargs="+", default=[1], help="the fit was developed on seed 0")
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "waveforms")
    warnings.simplefilter("ignore")
    cases = [name for name in options.cases if name in PROBLEMS or has_data(f"{name}:0")]
    cells = {
        name: [results.run((name, seed), partial(measure, name, seed)) for seed in options.seeds] for name in cases
    }

    def mean(key, names=cases):
        return np.mean([cell[key] for name in names for cell in cells[name] if key in cell])

    keys = ("peer", "error", "estimate", "cover", "peak", "seconds")
    header = ["Curve", "Peer", "jnll", "Its own estimate", "Band covers %", "Peak over a direct fit", "Seconds"]
    table = markdown(header, [[name, *(figure(mean(key, [name])) for key in keys)] for name in cases])
    ratio = gmean([mean("error", [name]) / mean("peer", [name]) for name in cases])
    text = (
        f"{table}\n\nSeeds: {', '.join(map(str, options.seeds))}. Mean ratio: **{ratio:.2f}**. "
        f"The calibrations' 95 % intervals hold {100 * mean('held'):.0f} % of the true inputs, and "
        f"{100 * mean('held_with_gap'):.0f} % with the discrepancy. One takes {mean('calibration_seconds'):.0f} s."
    )
    publish("accuracy.md", "waveforms", text, options.publish)


if __name__ == "__main__":
    main()
