"""Several regimes: beyond a jump or a kink, the output is another smooth function.

The functions are one Gaussian process with a hidden label, so that a regime with few runs borrows from the others.
They differ by offsets, and by a learned share of everything else.
"""

from typing import Self

import numpy as np
from flax import struct

from jnll.gp.priors import log_normal, odds_to_share
from jnll.numerics.arrays import Array, Scalar, xp

MOST_REGIMES = 4


def one_hot(sides: Array) -> Array:
    """`(..., MOST_REGIMES)` with 1 for each run's regime."""
    return 1.0 * (sides[..., None] == np.arange(MOST_REGIMES))


class Regimes(struct.PyTreeNode):
    sides: Array  # (rows,) each run's regime, from 0
    separation: Array  # the share of the kernel that the regimes do not have in common
    offset_variance: Array  # of each regime but the first
    predicted: Scalar = 0.0  # the regime that predictions are for

    def coupled(self, covariance: Array, sides: Array, values: int) -> Array:
        """The covariance of observations in these regimes, of which the first few are values, from that within one."""
        is_in, ones = one_hot(sides), xp.ones_like(sides)
        left = xp.column_stack([(1 - self.separation) * ones, self.separation * is_in])
        right = xp.column_stack([ones, is_in])
        has_offset = is_in[:, 1:] * (np.arange(len(sides)) < values)[:, None]
        offsets = self.offset_variance * has_offset @ has_offset.T
        return covariance * (left @ right.T) + offsets  # XLA differentiates matrix products fastest

    @property
    def shares(self) -> Array:
        """`(rows,)` of each run's kernel that the predicted regime has too."""
        return 1 - self.separation * (self.sides != self.predicted)

    @property
    def predicted_offset_variance(self) -> Array:
        return self.offset_variance * (self.predicted > 0)

    @property
    def offset_covariance(self) -> Array:
        """`(rows,)` between each run's offset and that of the predicted regime."""
        return self.predicted_offset_variance * (self.sides == self.predicted)


class RegimeHyperparameters(struct.PyTreeNode):
    separation_odds: Array
    offset_variance: Array

    @classmethod
    def prior(cls) -> Self:
        return cls(separation_odds=log_normal(-3, 3), offset_variance=log_normal(0, 2))

    def regimes(self, sides: Array) -> Regimes:
        return Regimes(
            sides, odds_to_share(self.separation_odds), self.offset_variance, xp.zeros_like(self.offset_variance)
        )
