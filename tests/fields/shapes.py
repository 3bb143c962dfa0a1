"""Meshes and fields that the tests of fields share."""

import numpy as np

import jnll
from benchmarks.field_cases import grid

BOX = {"a": (1, 2), "b": (0.5, 1.5), "c": (0, 1)}
RUNS = np.array(jnll.design(BOX, 20))
NEW = np.random.default_rng(0).uniform([1.1, 0.6, 0.1], [1.9, 1.4, 0.9], (12, 3))


def quadrilaterals(across, up):
    first = np.ravel(np.arange(across - 1)[:, None] * up + np.arange(up - 1))
    return np.column_stack([first, first + up, first + up + 1, first + 1])


NODES, CELLS = grid(16, 16), quadrilaterals(16, 16)


def heat(x, points):
    """`(rows, points)`."""
    a, b, c = x.T[..., None]
    u, v = np.transpose(points)[:2]
    return 20 + 10 * a * u + 5 * b * np.sin(2 * v) + 3 * c * u * v


def stretched(x):
    return NODES * np.column_stack([x[:, 0], np.ones(len(x))])[:, None]


def percent(predicted, true):
    return 100 * np.sqrt(np.nanmean((predicted - true) ** 2) / np.nanmean(np.var(true, axis=0)))
