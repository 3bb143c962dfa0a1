"""New points like the runs, over which the posterior's variance gives the error to expect."""

from functools import cache

import numpy as np
from scipy.special import ndtri

from jnll.data.space import even_points
from jnll.numerics.arrays import Array, xp

PROBES = 256

# How far past the edges of the Marchenko-Pastur law an eigenvalue must lie, to be more than chance.
BELOW_CHANCE = 0.5
ABOVE_CHANCE = 1.2


def probes_like(x: Array, is_clustered: Array, is_finest: Array) -> Array:
    """`(PROBES, n)` with the spread of each input, and the correlations that are more than chance.

    Runs that cluster are nothing like the points that will be asked about, so then the probes fill their ranges.
    If only some runs `(rows,)` are at the finest level, which is the last input, all probes are at that level.
    """
    rows, n = x.shape
    scores = ndtri(_even(n)) @ _correlation_root(x)
    ranks = xp.argsort(xp.argsort(scores, axis=0), axis=0)
    places = (rows * (ranks + 0.5) / PROBES).astype(int)
    like_runs = xp.take_along_axis(xp.sort(x, axis=0), places, axis=0)
    filling = x.min(axis=0) + xp.ptp(x, axis=0) * _even(n)
    probes = xp.where(is_clustered, filling, like_runs)
    return probes if is_finest.all() else np.where(np.arange(n) < n - 1, probes, x[is_finest.argmax()])


def _correlation_root(x: Array) -> Array:
    rows, n = x.shape
    standard = (x - x.mean(axis=0)) / xp.where(xp.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    variances, axes = xp.linalg.eigh(standard.T @ standard / rows)
    chance = np.sqrt(n / rows)
    is_real = (variances < BELOW_CHANCE * max(1 - chance, 0) ** 2) | (variances > ABOVE_CHANCE * (1 + chance) ** 2)
    return axes * xp.sqrt(xp.where(is_real, abs(variances), 1)) @ axes.T


@cache
def _even(n: int) -> np.ndarray:
    return even_points(PROBES, n, seed=0)
