"""The noise in the values. A noise model is its own hyperparameters."""

from typing import Self

import numpy as np
from flax import struct

from jnll.gp.priors import log_normal, normal
from jnll.numerics.arrays import Array, Scalar, xp

WIDEST = 8.0  # how far the logarithm of a varying variance may lie from its level
PLACES = np.array([-1.0, 0.0, 1.0])[:, None, None]  # of the bumps along each warped input


class Noise(struct.PyTreeNode):
    @classmethod
    def prior(cls, inputs: int) -> Self:
        """The class with a distribution from `gp.priors` in each field."""
        raise NotImplementedError

    def variance(self, w: Array) -> Array:
        """`(rows,)` of the warped output, at the warped inputs `(rows, n)`."""
        raise NotImplementedError

    def narrowed(self, misalignment: Array) -> Self:
        """Where a chain starts that takes a quadric to explain all but this share of the gradients."""
        return self

    def switched(self, may_vary: Scalar, inputs_vary: Array) -> Self:
        """As an attempt uses it. Only one that has seen the noise vary sets `may_vary` to 1."""
        return self


class ConstantNoise(Noise):
    level: Array

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(level=log_normal(-6, 3))

    def variance(self, w: Array) -> Array:
        return xp.full(len(w), self.level)

    def narrowed(self, misalignment: Array) -> Self:
        return self.replace(level=self.level * misalignment)


class VaryingNoise(ConstantNoise):
    """The logarithm of its variance is a quadric and some bumps, in which a few inputs matter most."""

    relevance: Array  # (n,)
    slopes: Array  # (n,)
    curvatures: Array  # (n,)
    bumps: Array | None = None  # (places, n)

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(
            level=ConstantNoise.prior(inputs).level,
            relevance=log_normal(0, 1.5, inputs),
            slopes=normal(0, 2, inputs),
            curvatures=normal(0, 0.6, inputs),
            bumps=normal(0, 1.5, len(PLACES), inputs),
        )

    def switched(self, may_vary: Scalar, inputs_vary: Array) -> Self:
        relevance = inputs_vary * self.relevance
        return self.replace(relevance=may_vary * relevance / xp.linalg.norm(relevance))

    def variance(self, w: Array) -> Array:
        quadric = w @ (self.relevance * self.slopes) + (w**2 - 1) @ (self.relevance * self.curvatures)
        if self.bumps is not None:
            quadric += xp.sum(
                (1 / (1 + (2 * (w - PLACES)) ** 2) - 1 / 3) @ (self.relevance * self.bumps)[..., None], axis=(0, 2)
            )
        return self.level * xp.exp(WIDEST * xp.tanh(quadric / WIDEST))
