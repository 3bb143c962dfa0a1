"""The link that JointNLL fits together with its map."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jnll.model.bump_sum import bump_sum

SPACING = 6 / 13
HIGHEST_EXPONENT = 30.0  # past this the exponential goes on straight, and so stays finite


class BumpCurve(struct.PyTreeNode):
    """A line plus Gaussian bumps, put through `(exp(k u) − 1) / k`, where k says how log-like the output is."""

    trend: Any  # intercept, slope, k
    bumps: Any  # a height per knot

    def __call__(self, t: Array) -> Array:
        u = self.trend[0] + self.trend[1] * t[0] + bump_sum(self.bumps, t[0], SPACING)
        exponent = self.trend[2] * u
        small, capped = abs(exponent) < 1e-5, jnp.minimum(exponent, HIGHEST_EXPONENT)
        grown = jnp.expm1(capped) + np.exp(HIGHEST_EXPONENT) * jnp.maximum(exponent - HIGHEST_EXPONENT, 0)
        return jnp.where(small, u * (1 + exponent / 2), grown / jnp.where(small, 1, self.trend[2]))
