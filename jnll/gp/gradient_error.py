"""The error in the gradients: independent noise, and a smooth bias within each column, as adjoints have."""

from typing import Self

import jax.numpy as jnp
from flax import struct

from jnll.gp.kernels.default import NEGLIGIBLE
from jnll.gp.kernels.radial import half_squared_distances
from jnll.gp.priors import log_normal, normal
from jnll.numerics.arrays import Array

UNSEEN = 1e6  # the variance that stands for a missing number, so that shapes need not change

# The least size that a column and a row of gradients count as, in mean squares of all.
LEAST_COLUMN = 1e-4
LEAST_ROW = 0.05
LEAST_OVERALL = 1e-12


class GradientError(struct.PyTreeNode):
    noise: Array  # (rows with gradients, n) variances
    bias: Array  # (n,) variances
    bias_inverse_lengthscales: Array  # (n,)

    def bias_correlation(self, w: Array) -> Array:
        """A rational quadratic kernel."""
        scaled = w * self.bias_inverse_lengthscales
        return (1 + half_squared_distances(scaled, scaled) / 2) ** -2


class GradientErrorHyperparameters(struct.PyTreeNode):
    noise_share: Array  # of the squared gradients
    bias_share: Array
    departures: Array  # (n,) of each column from those
    growth: Array  # the power of a row's squared gradient that its noise grows with
    bias_inverse_lengthscale: Array

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(
            noise_share=log_normal(-6, 4),
            bias_share=log_normal(-6, 4),
            departures=log_normal(0, 1.4, inputs),
            growth=normal(0.5, 0.5),
            bias_inverse_lengthscale=log_normal(-0.5, 1),
        )

    def narrowed(self, misalignment: Array) -> Self:
        return self.replace(noise_share=NEGLIGIBLE * misalignment, bias_share=NEGLIGIBLE * misalignment)

    def error(self, grad: Array, is_known: Array, metric: Array) -> GradientError:
        """A derivative's error is a share of the size of its column, and its noise grows with the size of its row."""

        def mean_square(axis: int | None) -> Array:
            return jnp.sum(is_known * grad**2, axis=axis) / jnp.maximum(is_known.sum(axis=axis), 1)

        overall = mean_square(None) + LEAST_OVERALL
        of_column = self.departures * (mean_square(0) + LEAST_COLUMN * overall)
        of_row = (mean_square(1) / overall + LEAST_ROW) ** self.growth
        return GradientError(
            noise=jnp.where(is_known > 0, self.noise_share * of_row[:, None] * of_column, UNSEEN),
            bias=self.bias_share * of_column,
            bias_inverse_lengthscales=self.bias_inverse_lengthscale * metric,
        )
