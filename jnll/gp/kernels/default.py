"""The default kernel: a polynomial, a stationary term, and a ridge term on learned coordinates.

One relevance for each input scales all three, so that an input which matters to one is expected to matter to the rest.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from jnll.gp.kernels.base import KernelHyperparameters, Sum
from jnll.gp.kernels.polynomial import Polynomial
from jnll.gp.kernels.radial import Profile, Ridge, Stationary
from jnll.gp.priors import log_normal, normal, odds_to_share
from jnll.gp.quadric import Quadric
from jnll.numerics.arrays import Array

COORDINATES = 3  # that the ridge term learns
CURVATURE_DEVIATION = 0.2
FIRST_SCATTER = 0.5  # of the learned directions at a random start, in their prior's standard deviations
NEGLIGIBLE = float(np.exp(-3))  # the factor by which a term starts smaller than the quadric's misalignment

_IS_FIRST = np.arange(COORDINATES) == 0


class _Weights(NamedTuple):
    """Of the inputs in each term, as unit vectors."""

    stationary: Array
    linear: Array
    quadratic: Array


class DefaultKernel(KernelHyperparameters):
    relevance: Array  # (n,)
    departures: Array  # (3, n) of each term's weights from that
    projection: Array  # (n, coordinates)
    curvature: Array  # (n,)
    ridge_inverse_lengthscales: Array  # (coordinates,)
    stationary_inverse_lengthscale: Array
    linear_variance: Array
    quadratic_deviation: Array
    stationary_variance: Array
    ridge_variance: Array
    stationary_tail_odds: Array
    ridge_tail_odds: Array

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(
            relevance=log_normal(0, 1.5, inputs),
            departures=log_normal(0, 0.7, len(_Weights._fields), inputs),
            projection=normal(0, 1, inputs, COORDINATES),
            curvature=normal(0, CURVATURE_DEVIATION, inputs),
            ridge_inverse_lengthscales=log_normal(-1, 1, COORDINATES),
            stationary_inverse_lengthscale=log_normal(-0.5, 1),
            linear_variance=log_normal(-1, 3),
            quadratic_deviation=log_normal(-1.5, 1.5),
            stationary_variance=log_normal(1, 4),
            ridge_variance=log_normal(-1.4, 3),
            stationary_tail_odds=log_normal(-3, 3),
            ridge_tail_odds=log_normal(-0.5, 1.5),
        )

    def kernel(self, relevance: Array) -> Sum:
        weights = self._weights(relevance)
        polynomial = Polynomial(
            linear=self.linear_variance * weights.linear**2,
            quadratic=self.quadratic_deviation * weights.quadratic / weights.quadratic.sum(),
        )
        stationary = Stationary(
            Profile(self.stationary_variance, odds_to_share(self.stationary_tail_odds)),
            inverse_lengthscales=self.stationary_inverse_lengthscale * weights.stationary,
        )
        ridge = Ridge(
            Profile(self.ridge_variance, odds_to_share(self.ridge_tail_odds)),
            projection=weights.linear[:, None] * self.projection * self.ridge_inverse_lengthscales,
            curvature=weights.linear * self.curvature * self.ridge_inverse_lengthscales[0],
        )
        return Sum((polynomial, stationary, ridge))

    def metric(self, relevance: Array) -> Array:
        return self._weights(relevance).stationary

    def scattered(self, key: Array) -> Self:
        return self.replace(projection=FIRST_SCATTER * jax.random.normal(key, self.projection.shape))

    def aligned(self, quadric: Quadric, varies: Array) -> Self:
        """The first learned coordinate is the quadric, and the others come from the active subspace."""
        n = len(varies)
        weights = quadric.relevance / jnp.linalg.norm(quadric.relevance * varies)
        directions = quadric.active_directions[:, np.arange(COORDINATES) % n]
        projection = jnp.asarray(directions).at[:, 0].set(quadric.linear) / weights[:, None]
        curvature = quadric.curvature / weights

        # No coordinate starts longer than its prior expects.
        of_curvature = _IS_FIRST * jnp.sum((curvature / CURVATURE_DEVIATION) ** 2) / 2
        shrink = jnp.minimum(1, jnp.sqrt(n / jnp.maximum(jnp.sum(projection**2, axis=0), of_curvature)))
        return self.replace(
            relevance=quadric.relevance / jnp.exp(jnp.log(quadric.relevance).mean()),
            projection=projection * shrink,
            curvature=curvature * shrink[0],
        )

    def narrowed(self, misalignment: Array) -> Self:
        deviation = jnp.sqrt(misalignment)
        return self.replace(
            linear_variance=NEGLIGIBLE * misalignment,
            stationary_variance=NEGLIGIBLE * misalignment,
            quadratic_deviation=NEGLIGIBLE ** (2 / 3) * deviation,
            ridge_inverse_lengthscales=jnp.where(_IS_FIRST, 1, NEGLIGIBLE * deviation),
        )

    def _weights(self, expected: Array) -> _Weights:
        weights = self.relevance * self.departures * expected
        return _Weights(*(weights / jnp.linalg.norm(weights, axis=1, keepdims=True)))
