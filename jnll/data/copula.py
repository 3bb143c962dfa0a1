"""The correlation of a Gaussian copula that gives two inputs a wanted rank correlation.

An input with few values has tied ranks, which weaken it. Its mid-rank is a sum of steps in its normal score, and the
covariance of two steps is an integral over the correlation (Plackett, 1954).
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtri

from jnll.data.distributions import Marginal

GRID = np.linspace(0, 1, 20_001)[1::2]  # probabilities at which an input's values are looked at
MOST_VALUES = 200  # beyond which its ties hardly count
NODES, WEIGHTS = np.polynomial.legendre.leggauss(48)
STRONGEST = 1 - 1e-6  # correlation that a copula is given


class Ranks(NamedTuple):
    """`Σ height × (score > cut)`, where the score has a share `loading` of the input's own."""

    cuts: np.ndarray
    heights: np.ndarray
    loading: float
    variance: float

    @classmethod
    def of(cls, marginal: Marginal) -> "Ranks":
        shares = np.unique(marginal.below(GRID), return_counts=True)[1] / len(GRID)
        if not 1 < len(shares) <= MOST_VALUES:  # a rank is the chance of passing an independent draw
            return cls(np.zeros(1), np.ones(1), 2**-0.5, 1 / 12)
        return cls(ndtri(np.cumsum(shares)[:-1]), (shares[:-1] + shares[1:]) / 2, 1.0, (1 - np.sum(shares**3)) / 12)


def rank_correlation(one: Ranks, other: Ranks, normal: float) -> float:
    """Spearman's, under a copula with that correlation.

    >>> from jnll.data.distributions import marginal_of
    >>> coin = Ranks.of(marginal_of("coin", [0, 1]))
    >>> round(rank_correlation(coin, coin, 0.5), 6)
    0.333333
    """
    end = np.arcsin(one.loading * other.loading * normal)
    angles, s, t = end * (NODES + 1) / 2, one.cuts[:, None, None], other.cuts[:, None]
    densities = np.exp(-(s**2 - 2 * s * t * np.sin(angles) + t**2) / (2 * np.cos(angles) ** 2)) / (2 * np.pi)
    covariance = one.heights @ (densities @ WEIGHTS * end / 2) @ other.heights
    return float(covariance / np.sqrt(one.variance * other.variance))


def reach(one: Ranks, other: Ranks) -> tuple[float, float]:
    """The least and the greatest rank correlation that the two can have."""
    return rank_correlation(one, other, -STRONGEST), rank_correlation(one, other, STRONGEST)


def normal_correlation(one: Ranks, other: Ranks, spearman: float) -> float:
    return brentq(lambda normal: rank_correlation(one, other, normal) - spearman, -STRONGEST, STRONGEST)
