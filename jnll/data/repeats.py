"""Runs at the same inputs, or nearly: they show the noise, and one of them is no test of another."""

import numpy as np

from jnll.numerics.arrays import Array, Scalar, take, xp

SAME = 1e-5  # in widths of the box
CLOSE_BY_CHANCE = 0.04  # the share of scattered runs that may count as close neighbours
CLOSEST_SHARE = 0.5  # and none that lie farther apart than this share of the usual gap
MOST_ROWS = 4096  # whose distances are all taken
LINKS = 3  # doublings of the chain of neighbours along which a group is followed


def repeat_groups(x: Array) -> Array:
    """For each run `(rows, n)` in the unit box, the first one at the same inputs."""
    return _groups(squared_distances(x, x), SAME**2)


def neighbour_groups(x: Array) -> Array:
    """For each run, the first of those that lie far closer to it than runs usually do."""
    return _groups(squared_distances(x, x), close_distance(x) ** 2)


def close_distance(x: Array) -> Array:
    """Within which two of these runs are far closer than they usually are."""
    x = x[:: 1 + len(x) // MOST_ROWS]
    squares = squared_distances(x, x)
    usual = xp.sqrt(xp.median(xp.min(xp.where(squares > SAME**2, squares, np.inf), axis=1)))
    dimension = xp.maximum(xp.sum(xp.ptp(x, axis=0) > 0), 1)
    return xp.maximum(xp.minimum(CLOSE_BY_CHANCE ** (1 / dimension), CLOSEST_SHARE) * usual, SAME)


def has_company(groups: Array) -> Array:
    return xp.sum(groups[:, None] == groups, axis=1) > 1


def repeat_variance(groups: Array, y: Array, is_counted: Array) -> Array:
    """Pooled over the groups but the widest, which may hold a diverged run. It is 0 without repeats."""
    together = (groups[:, None] == groups) & is_counted[:, None] & is_counted
    sizes = xp.maximum(together.sum(axis=1), 1)
    differences = xp.where(together, y[:, None] - y, 0)
    within = xp.sum(together * (differences.sum(axis=1) / sizes) ** 2, axis=1)
    is_first = (groups == np.arange(len(groups))) & (groups != take(groups, within.argmax()))
    return is_first @ within / xp.maximum(is_first @ (sizes - 1), 1)


def squared_distances(a: Array, b: Array) -> Array:
    """Between the rows of a and of b."""
    return xp.maximum(xp.sum(a * a, axis=-1)[..., None] + xp.sum(b * b, axis=-1) - 2 * a @ b.T, 0)


def _groups(squares: Array, within: Scalar) -> Array:
    first = xp.argmax(squares <= within, axis=1)
    for _ in range(LINKS):
        first = take(first, first)
    return first
