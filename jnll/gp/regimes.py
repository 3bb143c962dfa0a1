"""A second regime: beyond a jump or a kink, the output is another smooth function.

The two functions are one Gaussian process with a hidden switch, so that a regime with few runs borrows from the other.
They differ by an offset, and by a learned share of everything else.
"""

from typing import Self

import jax.numpy as jnp
from flax import struct

from jnll.gp.priors import log_normal, odds_to_share
from jnll.numerics.arrays import Array, Scalar


class Regimes(struct.PyTreeNode):
    sides: Array  # (rows,) 1 for a run in the second regime
    separation: Array  # the share of the kernel that the regimes do not have in common
    offset_variance: Array
    predicted: Scalar = 0.0  # the side that predictions are for

    def coupled(self, covariance: Array, sides: Array, values: int) -> Array:
        """The covariance of observations on these sides, of which the first few are values, from that within one."""
        ones = jnp.ones_like(sides)
        left = jnp.column_stack([ones, self.separation * sides, self.separation * (1 - sides)])
        right = jnp.column_stack([ones, sides - 1, -sides])
        has_offset = sides * (jnp.arange(len(sides)) < values)
        offsets = self.offset_variance * has_offset[:, None] @ has_offset[None]
        return covariance * (left @ right.T) + offsets  # XLA differentiates matrix products fastest

    @property
    def shares(self) -> Array:
        """`(rows,)` of each run's kernel that the predicted side has too."""
        return 1 - self.separation * (self.sides - self.predicted) ** 2

    @property
    def offset_covariance(self) -> Array:
        """`(rows,)` between each run's offset and that of the predicted side."""
        return self.offset_variance * self.predicted * self.sides


class RegimeHyperparameters(struct.PyTreeNode):
    separation_odds: Array
    offset_variance: Array

    @classmethod
    def prior(cls) -> Self:
        return cls(separation_odds=log_normal(-3, 3), offset_variance=log_normal(0, 2))

    def regimes(self, sides: Array) -> Regimes:
        return Regimes(sides, odds_to_share(self.separation_odds), self.offset_variance, jnp.zeros(()))
