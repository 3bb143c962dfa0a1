"""Student's t with 4 degrees of freedom, whose distribution and quantile functions have closed forms.

Its tails allow for a model that is now and then far more wrong than it expects.
"""

import numpy as np

from jnll.numerics.arrays import Array, Scalar, xp

FREEDOM = 4
VARIANCE = FREEDOM / (FREEDOM - 2)


def log_density(score: Array) -> Array:
    return float(np.log(3 / 8)) - (FREEDOM + 1) / 2 * xp.log1p(score**2 / FREEDOM)


def cdf(score: Scalar) -> Array:
    radius = xp.hypot(2, score)
    gap = 4 / radius / (radius + xp.abs(score))  # 1 − |score| / radius, without the cancellation
    tail = gap**2 * (3 - gap) / 4
    return xp.where(score < 0, tail, 1 - tail)


def quantile(probability: Scalar) -> Array:
    """By the formula of Shaw (2006)."""
    root = 2 * xp.sqrt(probability * (1 - probability))
    squared = 4 * (xp.cos(xp.arccos(xp.minimum(root, 1)) / 3) / root - 1)
    return xp.sign(probability - 0.5) * xp.sqrt(xp.maximum(squared, 0))
