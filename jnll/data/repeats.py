"""Runs at the same inputs, or nearly: they show the noise, and one of them is no test of another."""

import numpy as np

from jnll.numerics.arrays import Array, Scalar, take, xp

SAME = 1e-5  # in widths of the box
CLOSE_BY_CHANCE = 0.04  # the share of scattered runs that may count as close neighbours
CLOSEST_SHARE = 0.5  # and none that lie farther apart than this share of the usual gap
LINKS = 3  # doublings of the chain of neighbours along which a group is followed


def repeat_groups(x: Array) -> Array:
    """For each run `(rows, n)` in the unit box, the first one at the same inputs."""
    return _groups(_squared_distances(x), SAME**2)


def neighbour_groups(x: Array) -> Array:
    """For each run, the first of those that lie far closer to it than runs usually do."""
    squares = _squared_distances(x)
    usual = xp.median(xp.min(xp.where(squares > SAME**2, squares, np.inf), axis=1))
    dimension = xp.maximum(xp.sum(xp.ptp(x, axis=0) > 0), 1)
    share = xp.minimum(CLOSE_BY_CHANCE ** (1 / dimension), CLOSEST_SHARE)
    return _groups(squares, xp.maximum(share**2 * usual, SAME**2))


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


def _squared_distances(x: Array) -> Array:
    squares = xp.sum(x * x, axis=1)
    return squares[:, None] + squares - 2 * x @ x.T


def _groups(squares: Array, within: Scalar) -> Array:
    first = xp.argmax(squares <= within, axis=1)
    for _ in range(LINKS):
        first = take(first, first)
    return first
