"""The head and the link of a format 1 default model, both with rows of Gaussian bumps."""

import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.io.format1.kernel import Expansion
from jnll.numerics.arrays import Array
from jnll.numerics.precision import Precise

SPACING, WAVE_SPACING = 6 / 13, 0.3
WIDTH = 1.3  # in spacings
HIGHEST_EXPONENT = 30.0  # past this the exponential goes on straight, and so stays finite


class BumpCurve(struct.PyTreeNode):
    """A line plus Gaussian bumps, put through `(exp(k u) − 1) / k`, where k says how log-like the output is."""

    trend: Array  # intercept, slope, k
    bumps: Array  # a height per knot

    def __call__(self, t: Array) -> Array:
        u = self.trend[0] + self.trend[1] * t[0] + bump_sum(self.bumps, t[0], SPACING)
        exponent = self.trend[2] * u
        small, capped = abs(exponent) < 1e-5, jnp.minimum(exponent, HIGHEST_EXPONENT)
        grown = jnp.expm1(capped) + np.exp(HIGHEST_EXPONENT) * jnp.maximum(exponent - HIGHEST_EXPONENT, 0)
        return jnp.where(small, u * (1 + exponent / 2), grown / jnp.where(small, 1, self.trend[2]))


class Quadric(struct.PyTreeNode):
    """`c·z + ½ q·z²`, which by the Morse lemma covers a slope, a peak, a pit and a saddle.

    To it are added a wavy term per coordinate, and kernel terms.
    """

    c: Array
    q: Array
    offset: Array
    waves: Array  # (n, knots)
    corrections: tuple[Precise[Expansion], ...] = ()

    def __call__(self, z: Array, x: Array) -> Array:
        s = self.offset + self.c @ z + 0.5 * self.q @ (z * z) + bump_sum(self.waves, z, WAVE_SPACING)
        return sum((correction.apply(Expansion.__call__, x) for correction in self.corrections), start=s)[None]


def bump_sum(heights: Array, t: Array, spacing: float) -> Array:
    """The total over the points `(...)`, each with its own heights `(..., knots)`. The knots lie evenly about zero."""
    knots = np.arange(heights.shape[-1]) - (heights.shape[-1] - 1) / 2
    return jnp.sum(heights * jnp.exp(-0.5 * ((t[..., None] / spacing - knots) / WIDTH) ** 2))
