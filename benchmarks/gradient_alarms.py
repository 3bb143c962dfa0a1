"""How often the gradient check speaks, on right gradients and on wrong ones."""

import argparse

import numpy as np

import jnll
from benchmarks.cases import FORMULAS, split
from benchmarks.common import TABLES, has_data, markdown, publish
from jnll.data.gradient_check import gradient_warning

ROWS, SEEDS = (20, 50, 100, 500), range(10)


def _strongest(x, grad):
    return np.argsort(-np.std(grad * (x - x.mean(axis=0)), axis=0))


def _swapped(x, grad):
    pair, grad = _strongest(x, grad)[[0, -1]], grad.copy()
    grad[:, pair] = grad[:, pair[::-1]]
    return grad


MISTAKES = {
    "None (false alarms)": lambda x, grad: grad,
    "None, 10 % noise (false alarms)": lambda x, grad: grad * np.random.default_rng(0).normal(1, 0.1, grad.shape),
    "All signs wrong": lambda x, grad: -grad,
    "All ten times too large": lambda x, grad: 10 * grad,
    "Strongest input's sign wrong": lambda x, grad: np.where(
        np.arange(x.shape[1]) == _strongest(x, grad)[0], -grad, grad
    ),
    "Strongest and weakest swapped": _swapped,
    "By inputs normalised to [-1, 1]": lambda x, grad: grad * np.ptp(x, axis=0) / 2,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the result into docs/")
    options = parser.parse_args()
    draws = [split(name, max(ROWS), seed)[0] for name in [*FORMULAS, *filter(has_data, TABLES)] for seed in SEEDS]

    def alarms(mistake, rows):
        cases = draws if "false" in mistake else draws[::5]
        tables = [jnll.Samples(r.x[:rows], r.y[:rows], MISTAKES[mistake](r.x, r.grad)[:rows]) for r in cases]
        if "normalised" in mistake:  # on [-1, 1] it is no mistake
            tables = [table for table in tables if abs(np.ptp(table.x, axis=0) - 2).max() > 0.8]
        return [gradient_warning(table) is not None for table in tables]

    def line(mistake):
        found = [alarms(mistake, rows) for rows in ROWS]
        return [mistake, len(found[0]), *map(sum, found)]

    header = ["Mistake", "Tables", *(f"{rows} rows" for rows in ROWS)]
    publish("tables.md", "alarms", markdown(header, map(line, MISTAKES)), options.publish)


if __name__ == "__main__":
    main()
