"""One process over the runs of all fidelities, after Kennedy and O'Hagan (2000).

From each level to the next finer one, `finer = scale(x) × coarser + trend + difference`. The scale is a plane and the
trend a quadratic. The difference has a kernel of the same kind as the cheapest level, whose hyperparameters it shares
as far as the runs allow.

A run's level is one more category among the inputs. Its indicator columns stay positive for 1 and negative for 0 under
the warps, and only the parts in this file read them.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.tree_util import Partial

from jnll.gp.kernels.base import Expansion, Kernel, KernelHyperparameters, Sum
from jnll.gp.kernels.polynomial import Polynomial
from jnll.gp.noise import Noise
from jnll.gp.priors import from_standard, log_normal, normal, odds_to_share, size_of, to_standard
from jnll.gp.runs import Runs
from jnll.numerics.arrays import Array, Index, Scalar, xp


class Scaled(Kernel):
    """Another process, times a plane at some levels and times a constant at the others."""

    unscaled: Kernel
    indicators: Array  # (n,) 1 for the columns of those levels
    intercept: Array
    slopes: Array  # (n,)
    otherwise: Array

    def evaluate(self, a: Array, b: Array) -> Array:
        return self._factors(a) * self._factors(b) * self.unscaled.evaluate(a, b)

    def directions(self, inputs: int) -> Array:
        return self.unscaled.directions(inputs)

    def diagonal(self, a: Array) -> Array:
        return self._factors(a) ** 2 * self.unscaled.diagonal(a)

    def value_value(self, a: Array, b: Array) -> Array:
        return self._factors(a)[:, None] * self.unscaled.value_value(a, b) * self._factors(b)

    def among_values(self, a: Array) -> Array:
        factors = self._factors(a)[:, None]
        return self.unscaled.among_values(a) * (factors @ factors.T)  # XLA differentiates matrix products fastest

    def gradient_value(self, a: Array, b: Array, columns: Index) -> Array:
        return self._product_rule(a, b, columns) * self._factors(b)

    def gradient_gradient(self, a: Array, columns: Index) -> Array:
        factors, slopes = self._factors(a), self._slopes(a)[:, columns]
        by_second = self.unscaled.gradient_value(a, a, columns).transpose(2, 0, 1)[:, None]
        by_both = factors[:, None, None, None] * self.unscaled.gradient_gradient(a, columns)
        by_both += slopes[..., None, None] * by_second
        return by_both * factors[:, None] + self._product_rule(a, a, columns)[..., None] * slopes

    def expansion(self, centres: Array, value_weights: Array, gradient_weights: Array | None) -> Expansion:
        factors = self._factors(centres)
        value_weights = factors * value_weights
        if gradient_weights is not None:
            value_weights += xp.sum(self._slopes(centres) * gradient_weights, axis=1)
            gradient_weights = factors[:, None] * gradient_weights
        unscaled = self.unscaled.expansion(centres, value_weights, gradient_weights)
        return Partial(Scaled._times_factors, self.replace(unscaled=None), unscaled)

    def _times_factors(self, expansion: Expansion, a: Array) -> Array:
        return self._factors(a) * expansion(a)

    def _product_rule(self, a: Array, b: Array, columns: Index) -> Array:
        """`(i, column, j)` between the scaled process's derivatives at a, and the unscaled one's values at b."""
        of_factors = self._slopes(a)[:, columns, None] * self.unscaled.value_value(a, b)[:, None]
        return self._factors(a)[:, None, None] * self.unscaled.gradient_value(a, b, columns) + of_factors

    def _factors(self, a: Array) -> Array:
        return xp.where(_at_levels(a, self.indicators) > 0, self.intercept + a @ self.slopes, self.otherwise)

    def _slopes(self, a: Array) -> Array:
        return _at_levels(a, self.indicators)[:, None] * self.slopes


class LevelNoise(Noise):
    """The noise that all levels have, and each one's own."""

    shared: Noise
    own: Array  # (n,) a variance in the indicator column of each level

    def variance(self, w: Array) -> Array:
        return self.shared.variance(w) + _at_levels(w, self.own)


class Refinement(struct.PyTreeNode):
    """The hyperparameters of the step from one level to the next finer."""

    scale: Array
    slopes: Array  # (n,) of the scale
    slope_size: Array  # a factor on the slopes. So is `difference_size`, unless the scale is assumed to vary.
    trend_size: Array
    trend_curvature: Array
    difference_size: Array
    noise_share: Array  # of that size, so that both can vanish at once
    own_position: Array  # standard normal numbers for the difference's kernel
    own_odds: Array  # of those, against the cheapest level's

    @classmethod
    def prior(cls, inputs: int, kernel: KernelHyperparameters) -> Self:
        return cls(
            scale=normal(1, 0.5),
            slopes=normal(0, 1, inputs),
            slope_size=log_normal(-1.5, 1.5),
            trend_size=log_normal(-2, 2),
            trend_curvature=log_normal(-1, 1.5),
            difference_size=log_normal(-2, 3),
            noise_share=log_normal(-3, 2),
            own_position=normal(0, 1, size_of(kernel)),
            own_odds=log_normal(-3, 1.5),
        )

    def kernel(
        self,
        coarser: Kernel,
        cheapest: KernelHyperparameters,
        relevance: Array,
        indicators: Array,
        scale_varies: Scalar,
    ) -> Sum:
        """Over this level and all coarser ones. `indicators (n,)` marks it and those that are finer still."""
        prior, own = type(cheapest).prior(len(relevance)), odds_to_share(self.own_odds)
        position = jnp.sqrt(1 - own) * to_standard(prior, cheapest) + jnp.sqrt(own) * self.own_position
        difference = from_standard(prior, position)
        shares = (difference.metric(relevance) ** 2 + (relevance > 0) / jnp.sum(relevance > 0)) / 2
        slope_size = self.slope_size * jnp.where(scale_varies, 1, self.difference_size)
        slopes = slope_size * self.slopes * (relevance > 0) * jnp.sqrt(shares + (relevance == 0))
        trend = Polynomial(linear=shares, quadratic=self.trend_curvature * shares)
        zero, one = jnp.zeros(()), jnp.ones(())
        return Sum(
            (
                Scaled(coarser, indicators, self.scale, slopes, otherwise=one),
                Scaled(trend, indicators, self.trend_size, 0 * slopes, otherwise=zero),
                Scaled(
                    difference.kernel(relevance),
                    indicators,
                    self.difference_size,
                    0 * slopes,
                    otherwise=zero,
                ),
            )
        )


class FidelityHyperparameters(struct.PyTreeNode):
    refinements: tuple[Refinement, ...]  # from the cheapest level on
    cheapest_noise: Array  # its own variance

    @classmethod
    def prior(cls, levels: int, inputs: int, kernel: KernelHyperparameters) -> Self:
        return cls(tuple(Refinement.prior(inputs, kernel) for _ in range(levels - 1)), log_normal(-12, 5))

    def over_levels(
        self, cheapest: KernelHyperparameters, noise: Noise, runs: Runs, scale_varies: Scalar
    ) -> tuple[Kernel, Noise]:
        """The kernel and the noise of all levels, from those of the cheapest."""
        assert runs.fidelities is not None
        kernel = cheapest.kernel(runs.relevance)
        for level, refinement in enumerate(self.refinements, 1):
            indicators = runs.fidelities[level:].sum(axis=0)
            kernel = refinement.kernel(kernel, cheapest, runs.relevance, indicators, scale_varies)
        variances = [self.cheapest_noise, *((one.difference_size * one.noise_share) ** 2 for one in self.refinements)]
        return kernel, LevelNoise(noise, jnp.stack(variances) @ runs.fidelities)


def _at_levels(w: Array, by_indicator: Array) -> Array:
    """`(...)` the entry of `(n,)` that belongs to the level of each warped point `(..., n)`."""
    return xp.where(w > 0, by_indicator, 0) @ np.ones(len(by_indicator))
