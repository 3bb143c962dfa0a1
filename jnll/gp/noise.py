"""The noise in the values. A noise model is its own hyperparameters."""

from typing import Self

import jax.numpy as jnp
from flax import struct

from jnll.gp.priors import log_normal
from jnll.numerics.arrays import Array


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


class ConstantNoise(Noise):
    level: Array

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(level=log_normal(-6, 3))

    def variance(self, w: Array) -> Array:
        return jnp.full(len(w), self.level)

    def narrowed(self, misalignment: Array) -> Self:
        return self.replace(level=self.level * misalignment)
