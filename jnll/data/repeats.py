"""Runs at the same inputs, or nearly: they show the noise, and one of them is no test of another."""

import numpy as np

from jnll.numerics.arrays import Array, Scalar, take, xp

SAME = 1e-5  # in widths of the box
CLOSE_BY_CHANCE = 0.04  # the share of scattered runs that may count as close neighbours
CLOSEST_SHARE = 0.5  # and none that lie farther apart than this share of the usual gap
MOST_ROWS = 4096  # whose distances are all taken


def repeat_groups(x: Array) -> Array:
    """For each run `(rows, n)` in the unit box, the first one at the same inputs."""
    return _groups(squared_distances(x, x), SAME**2)


def neighbour_groups(x: Array) -> Array:
    """For each run, the first of those that lie far closer to it than runs usually do."""
    return _groups(squared_distances(x, x), close_distance(x) ** 2)


def close_distance(x: Array) -> Array:
    """The distance below which two of the runs `(rows, n)` in the unit box are far closer than is usual."""
    x = x[:: 1 + len(x) // MOST_ROWS]
    usual = xp.sqrt(usual_squared_gap(x, SAME))
    dimension = xp.maximum(xp.sum(xp.ptp(x, axis=0) > 0), 1)
    return xp.maximum(xp.minimum(CLOSE_BY_CHANCE ** (1 / dimension), CLOSEST_SHARE) * usual, SAME)


def usual_squared_gap(x: Array, same: float) -> Array:
    """The median squared distance from a run `(rows, n)` to the nearest one that lies farther off than `same`."""
    squares = squared_distances(x, x)
    return xp.median(xp.min(xp.where(squares > same**2, squares, np.inf), axis=1))


def in_unit_box(x: Array) -> Array:
    """The runs `(rows, n)`, with each input scaled from 0 to 1. A constant one is 0."""
    widths = xp.ptp(x, axis=0)
    return (x - x.min(axis=0)) / xp.where(widths > 0, widths, 1)


def has_company(groups: Array) -> Array:
    """`(rows,)` whether each run shares its group with another."""
    return xp.sum(groups[:, None] == groups, axis=1) > 1


def repeat_variance(groups: Array, y: Array, is_counted: Array) -> Array:
    """The variance of y within groups of repeats, or 0. The widest group is left out, as it may hold a diverged run."""
    together = (groups[:, None] == groups) & is_counted[:, None] & is_counted
    sizes = xp.maximum(together.sum(axis=1), 1)
    differences = xp.where(together, y[:, None] - y, 0)
    within = xp.sum(together * (differences.sum(axis=1) / sizes) ** 2, axis=1)
    is_first = (groups == np.arange(len(groups))) & (groups != take(groups, within.argmax()))
    return is_first @ within / xp.maximum(is_first @ (sizes - 1), 1)


def squared_distances(a: Array, b: Array) -> Array:
    """The squared Euclidean distance from each row of a to each row of b."""
    return xp.maximum(xp.sum(a * a, axis=-1)[..., None] + xp.sum(b * b, axis=-1) - 2 * a @ b.T, 0)


def _groups(squares: Array, within: Scalar) -> Array:
    first = xp.argmax(squares <= within, axis=1)
    for _ in range(3):  # each doubles the chain of neighbours along which a group is followed
        first = take(first, first)
    return first
