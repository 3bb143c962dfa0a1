"""The default fit with bad runs, with noisy, useless, partial or no gradients, and with awkward scales."""

import argparse
import warnings
from functools import partial

import numpy as np

import jnll
from benchmarks import peers
from benchmarks.cases import FORMULAS, SEEDS, split
from benchmarks.common import RESULTS, Results, figure, has_data, markdown, percent_error, publish

CASES = [("r0", 30), ("borehole", 30)]
BAD_RUN_TABLES = ["probes:2", "heart_ionic:1", "truss:0", "flyer_plate:1", "hydrology:0"]


def _noise(grad, rng):
    return np.sqrt(np.mean(grad**2, axis=0)) * rng.normal(size=grad.shape)


GRADIENTS = {
    "Exact": lambda grad, rng: grad,
    "10 % noise": lambda grad, rng: grad + 0.1 * _noise(grad, rng),
    "Half the rows": lambda grad, rng: np.where(np.arange(len(grad))[:, None] % 2, np.nan, grad),
    "Half the inputs": lambda grad, rng: np.where(np.arange(grad.shape[1]) % 2, np.nan, grad),
    "Useless": _noise,
    "None": lambda grad, rng: None,
}


def with_gradients(kind, name, rows, seed):
    train, test = split(name, rows, seed)
    if kind not in GRADIENTS:
        return {"error": percent_error(peers.prepared(peers.gaussian_process, train), test)}
    model = jnll.fit(train.x, train.y, GRADIENTS[kind](train.grad, np.random.default_rng(seed + 10)))
    return {"error": percent_error(model.predict, test), "noise": 100 * (model.diagnostics.gradient_noise or 0)}


def with_scales(kind, seed):
    """R0 at 30 rows, in disguise."""
    problem, rng = FORMULAS["r0"], np.random.default_rng(seed)
    unit = rng.random((2030, 8))
    if kind == "Inputs correlated at 0.9":
        unit = 0.25 * unit + 0.75 * rng.random((2030, 1))
    x = problem.lower + unit * (problem.upper - problem.lower)
    y, grad = problem.evaluate(x)
    if kind == "Inputs near 1e15, output near 1e-12":
        x, y, grad = 1e15 * x, 1e-12 * y, 1e-27 * grad
    if kind == "Each input over six decades":
        x = 10 ** (6 * unit)
        grad = grad * (problem.upper - problem.lower) / (6 * np.log(10) * x)
    if kind == "Output over five decades (R0⁶)":
        y, grad = y**6, 6 * y[:, None] ** 5 * grad
    runs = jnll.Samples(x, y, grad)
    return {"error": percent_error(jnll.fit(runs[:30]).predict, runs[30:])}


def with_bad_runs(name, seed):
    train, test = split(name, 80, seed)
    rng = np.random.default_rng(seed)
    moved, y = np.sort(rng.choice(80, 3, replace=False)), train.y.copy()
    y[moved] += 3 * train.y.std() * rng.choice([-1, 1], 3)
    spoilt, clean = (jnll.fit(train.x, values, seed=seed) for values in (y, train.y))
    named = int(np.isin(moved, spoilt.diagnostics.suspects).sum())
    return {"named": named, "ratio": percent_error(spoilt.predict, test) / percent_error(clean.predict, test)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "robustness")
    warnings.simplefilter("ignore", jnll.JnllWarning)

    def median(measure, *key, of="error"):
        return figure(np.median([results.run((*key, seed), partial(measure, *key, seed))[of] for seed in SEEDS]))

    lines = [
        [name, *(median(with_bad_runs, name, of=key) for key in ("named", "ratio"))]
        for name in BAD_RUN_TABLES
        if has_data(name)
    ]
    publish(
        "accuracy.md",
        "bad-runs",
        markdown(["Table", "Named, of 3", "Error over the clean table's"], lines),
        options.publish,
    )
    kinds = [*GRADIENTS, "scikit-learn GP"]
    lines = [
        [
            *case,
            *(median(with_gradients, kind, *case) for kind in kinds),
            median(with_gradients, kinds[1], *case, of="noise"),
        ]
        for case in CASES
    ]
    publish("accuracy.md", "gradients", markdown(["Case", "Rows", *kinds, "10 % reported as"], lines), options.publish)
    scales = ["As it is", "Inputs near 1e15, output near 1e-12", "Each input over six decades"]
    scales += ["Output over five decades (R0⁶)", "Inputs correlated at 0.9"]
    lines = [[kind, median(with_scales, kind)] for kind in scales]
    publish("accuracy.md", "scales", markdown(["R0 at 30 rows", "Error %"], lines), options.publish)


if __name__ == "__main__":
    main()
