"""A mixture of predictors: the output follows one of them, each with a chance that may depend on the inputs."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.model.predictive import ImplicitCurve, MovedCurve, Predictive, QuantileCurve, weighted_size
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar, take, xp
from jnll.numerics.random import uniform
from jnll.numerics.rowwise import over_rows


def columns(function: Callable, parts: tuple) -> Any:
    """The arrays that it gives for each part, side by side on a last axis."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves, axis=-1), *map(function, parts))


class Gate(struct.PyTreeNode):
    """The chances of a mixture's K parts, from the scaled inputs `(..., n)` and the standard predictions `(..., K)`."""

    def chances(self, x: Array, means: Array) -> Array:
        """`(..., variants, K)`. The variants are equally likely. A joint draw keeps one of them at all its points."""
        raise NotImplementedError

    def shares(self, x: Array, means: Array) -> Array:
        """`(..., K)` that the parts have of the prediction."""
        raise NotImplementedError

    def slopes(self, x: Array, means: Array) -> tuple[Array, Array]:
        """The derivatives of the prediction by the inputs, with the parts' predictions held; and by those."""
        both = over_rows(_slopes, self, x, means)
        return both[..., : x.shape[-1]], both[..., x.shape[-1] :]


class Weights(Gate):
    """The same chances everywhere."""

    of_distribution: Array  # (K,)
    of_prediction: Array

    def chances(self, x: Array, means: Array) -> Array:
        return (self.of_distribution * xp.ones_like(means))[..., None, :]

    def shares(self, x: Array, means: Array) -> Array:
        return self.of_prediction * xp.ones_like(means)

    def slopes(self, x: Array, means: Array) -> tuple[Array, Array]:
        return xp.zeros_like(x), self.shares(x, means)


class MixtureCurve(ImplicitCurve):
    curves: tuple[QuantileCurve, ...]
    chances: Array  # (..., K)

    def cdf(self, y: Array) -> Array:
        return xp.minimum(self._weighted(lambda curve: curve.cdf(y)), 1)

    def mass(self, y: Array) -> Array:
        return self._weighted(lambda curve: curve.mass(y) + xp.zeros_like(y + self.chances[..., 0]))

    def log_density(self, y: Array) -> Array:
        logs = xp.where(self.chances > 0, columns(lambda curve: curve.log_density(y), self.curves), -np.inf)
        largest = xp.max(logs, axis=-1)
        largest = xp.where(largest > -np.inf, largest, 0)
        return largest + xp.log(xp.sum(self.chances * xp.exp(logs - largest[..., None]), axis=-1))

    def bracket(self, score: Scalar) -> tuple[Array, Array]:
        return _span(self.chances, *columns(lambda curve: curve.bracket(score), self.curves))

    def moments(self) -> tuple[Array, Array]:
        means, deviations = columns(lambda curve: curve.moments(), self.curves)
        mean = _averaged(self.chances, means)
        return mean, weighted_size(self.chances, xp.hypot(deviations, means - mean[..., None]))

    def _weighted(self, of_curve: Callable) -> Array:
        return xp.sum(self.chances * columns(of_curve, self.curves), axis=-1)


class Mixture(Predictor):
    """Its distribution is `Σ chance × part`, and its prediction `Σ share × part`.

    The median of smooth parts would need their variances, which cost far more than their predictions. So there the
    shares give the median to first order, and the mixture is `centred`: moved by the small remainder.
    """

    parts: tuple[Predictor, ...]
    gate: Gate
    centred: bool = struct.field(pytree_node=False, default=False)

    def mean(self, x: Array) -> Array:
        means = columns(lambda part: part.mean(x), self.parts)
        return _averaged(self.gate.shares(*self._scaled(x, means)), means)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        means, gradients = columns(lambda part: part.mean_and_gradient(x), self.parts)
        scaling, scaled = self.chart.scaling, self._scaled(x, means)
        by_scaled, by_means = self.gate.slopes(*scaled)
        gradient = xp.sum(
            by_means[..., None, :] * gradients, axis=-1
        ) + by_scaled * scaling.deviation / scaling.stretch(x)
        return _averaged(self.gate.shares(*scaled), means), gradient

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        parts = tuple(part.predictive(x, noise) for part in self.parts)
        means, scales, local_scales = columns(lambda part: (part.prediction, part.scale, part.local_scale), parts)
        scaled = self._scaled(x, means)
        chances = self.gate.chances(*scaled).mean(axis=-2)
        prediction = _averaged(self.gate.shares(*scaled), means)

        offsets = (means - prediction[..., None]) / student.VARIANCE**0.5
        local_scale = weighted_size(chances, xp.hypot(local_scales, offsets))
        has_scale = local_scales[..., 0] > 0
        to_straight = xp.where(has_scale, scales[..., 0], 1) / xp.where(has_scale, local_scales[..., 0], 1)
        curve = MixtureCurve(tuple(part.curve for part in parts), chances)
        final = MovedCurve(curve, curve(0.0), prediction) if self.centred else curve
        return Predictive(prediction, to_straight * local_scale, local_scale, final)

    def covariance(self, a: Array, b: Array) -> Array:
        """Within each part, and between them. It is exact where the chances are the same at both points."""
        roots_a, offsets_a = of_a = self._factors(a)
        roots_b, offsets_b = of_a if b is a else self._factors(b)
        within = columns(lambda part: part.covariance(a, b), self.parts)
        return xp.sum(roots_a[:, None] * roots_b * within, axis=-1) + offsets_a @ offsets_b.T

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        """Each draw has one variant of the gate, and one uniform number that picks a part at every point."""
        part_key, own_key = jax.random.split(key)
        draws = columns(lambda part: part.draw(x, part_key, stretch), self.parts)
        chances = xp.moveaxis(self._chances(x)[0], -2, 0)
        for_variant, for_part = uniform(own_key, (2, len(stretch)), like=draws)
        bounds = xp.cumsum(take(chances, (for_variant * len(chances)).astype(int)), axis=-1)
        picks = xp.sum(bounds <= for_part[:, None, None] * bounds[..., -1:], axis=-1, keepdims=True)
        picked = xp.take_along_axis(draws, picks, axis=-1)[..., 0]
        moved = self.predictive(x, noise=False).curve if self.centred else None
        return picked + (moved.new - moved.old) if isinstance(moved, MovedCurve) else picked

    def noise(self, x: Array) -> Array:
        return weighted_size(self._chances(x)[0].mean(axis=-2), columns(lambda part: part.noise(x), self.parts))

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.parts[0].blind_spots

    def _scaled(self, x: Array, means: Array) -> tuple[Array, Array]:
        return self.chart.scaling.forward(x), self.chart.scaling.standard(means)

    def _chances(self, x: Array) -> tuple[Array, Array]:
        """By variant; and the parts' standard predictions."""
        scaled, means = self._scaled(x, columns(lambda part: part.mean(x), self.parts))
        return self.gate.chances(scaled, means), means

    def _factors(self, x: Array) -> tuple[Array, Array]:
        """The roots of the chances `(rows, K)`, and rows whose inner products are the covariance between the parts."""
        by_variant, means = self._chances(x)
        chances = by_variant.mean(axis=1)
        offsets = means - _averaged(chances, means)[:, None]
        return xp.sqrt(chances), (xp.sqrt(by_variant / by_variant.shape[1]) * offsets[:, None]).reshape(len(x), -1)


def _span(weights: Array, lows: Array, highs: Array) -> tuple[Array, Array]:
    return -xp.max(xp.where(weights > 0, -lows, -np.inf), axis=-1), xp.max(
        xp.where(weights > 0, highs, -np.inf), axis=-1
    )


def _averaged(weights: Array, values: Array) -> Array:
    """Rounding never takes it beyond the values, and so never off a floor."""
    mean = xp.sum(weights * xp.where(weights > 0, values, 0), axis=-1)
    low, high = _span(weights, values, values)
    return xp.where(mean < low, low, xp.where(mean > high, high, mean))


def _slopes(gate: Gate, x: Array, means: Array) -> Array:
    return jnp.concatenate(jax.grad(lambda x, means: gate.shares(x, means) @ means, argnums=(0, 1))(x, means))
