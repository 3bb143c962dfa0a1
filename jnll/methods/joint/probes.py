"""New points like the runs, over which the posterior's variance gives the error to expect."""

from functools import cache
from typing import Any

import numpy as np
from scipy.stats import norm

from jnll.data.space import even_points
from jnll.numerics.rowwise import namespace

PROBES = 256


def probes_like(x: Any, clustered: Any) -> Any:
    """`(PROBES, n)` with the spread of each input, and the correlations that are more than chance.

    Runs that cluster are nothing like the points that will be asked about, so then the probes fill their ranges.
    """
    xp, (rows, n) = namespace(x, clustered), x.shape
    standard = (x - x.mean(axis=0)) / xp.where(xp.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    variances, axes = xp.linalg.eigh(standard.T @ standard / rows)
    chance = np.sqrt(n / rows)  # the edges of the Marchenko-Pastur law are (1 ± chance)²
    real = (variances < 0.5 * max(1 - chance, 0) ** 2) | (variances > 1.2 * (1 + chance) ** 2)
    scores = norm.ppf(_even(n)) @ (axes * xp.sqrt(xp.where(real, abs(variances), 1)) @ axes.T)
    shares = (xp.argsort(xp.argsort(scores, axis=0), axis=0) + 0.5) / PROBES
    like = xp.take_along_axis(xp.sort(x, axis=0), (rows * shares).astype(int), axis=0)
    return xp.where(clustered, x.min(axis=0) + xp.ptp(x, axis=0) * _even(n), like)


@cache
def _even(n: int) -> np.ndarray:
    return even_points(PROBES, n, seed=0)
