"""A weighted sum of predictors and a plane. Files up to format 4 have such for fields, and for cheap runs."""

from collections.abc import Callable
from typing import Self

import jax
import numpy as np

from jnll.data.blind_spots import BlindSpots
from jnll.model.bounded import ClippedCurve, Limits
from jnll.model.predictive import Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar, xp
from jnll.numerics.random import standard_normal


class WeightedSum(Predictor):
    """`y = Σ weight × part + scaled inputs @ plane + offset`, give or take `remainder`.

    The parts' errors count as independent. For m outputs, each array below has a last axis of m.
    """

    parts: tuple[Predictor, ...]
    weights: Array  # (parts,)
    plane: Array  # (n,)
    offset: Array
    remainder: Array  # the standard deviation of what no part models
    signs: Array | None = None  # 1 for an output that is never negative, -1 if never positive, and else 0

    def at_places(self, columns: np.ndarray, between: np.ndarray | None = None) -> Self:
        return self.with_arrays(lambda array: array[..., columns])

    def at_place(self, column: int) -> Predictor:
        return self.with_arrays(lambda array: array[..., column])

    def with_arrays(self, function: Callable[[Array], Array]) -> Self:
        """With this done to each array that has a last axis of outputs."""
        arrays = {name: getattr(self, name) for name in ("weights", "plane", "offset", "remainder", "signs")}
        return self.replace(**jax.tree.map(function, arrays))

    @property
    def limits(self) -> Limits:
        signs = np.zeros(()) if self.signs is None else self.signs
        return Limits(np.zeros(2), xp.stack([signs > 0, signs < 0]))

    def mean(self, x: Array) -> Array:
        return self._signed(self.combined(x, [part.mean(x) for part in self.parts]))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        of_parts = [part.mean_and_gradient(x) for part in self.parts]
        gradient = self.plane.T / self.chart.scaling.stretch(x[..., None, :] if self.offset.ndim else x)
        for weight, (_, own) in zip(self.weights, of_parts, strict=True):
            gradient = gradient + weight[..., None] * self._for_each_output(own)
        free = self.combined(x, [mean for mean, _ in of_parts])
        return self._signed(free), gradient * (self._signed(free) == free)[..., None]

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        parts = tuple(part.predictive(self._for_each_output(x), noise) for part in self.parts)
        median = self.combined(x, [part.prediction for part in parts], are_spread=True)
        curve = _SumCurve(
            median, parts, tuple(part.median for part in parts), self.weights, self.remainder / student.VARIANCE**0.5
        )
        scale = curve.remainder_scale + xp.zeros_like(median)
        for weight, part in zip(self.weights, parts, strict=True):
            scale = xp.hypot(scale, weight * part.local_scale)
        return Predictive(
            self._signed(median), scale, scale, curve if self.signs is None else ClippedCurve(curve, self.limits)
        )

    def covariance(self, a: Array, b: Array) -> Array:
        deviation = self.chart.scaling.deviation
        is_same_point = xp.all(a[:, None] == b, axis=-1)
        covariance = (self.remainder / deviation) ** 2 * is_same_point
        for weight, part in zip(self.weights, self.parts, strict=True):
            covariance = covariance + (weight * part.chart.scaling.deviation / deviation) ** 2 * part.covariance(a, b)
        return covariance

    def noise(self, x: Array) -> Array:
        noise = xp.zeros_like(self.combined(x, []))
        for weight, part in zip(self.weights, self.parts, strict=True):
            noise = xp.hypot(noise, weight * part.noise(self._for_each_output(x)))
        return noise

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        own_key, *keys = jax.random.split(key, 1 + len(self.parts))
        draws = self.combined(x, [part.draw(x, key, stretch) for part, key in zip(self.parts, keys, strict=True)])
        normal = standard_normal(own_key, (len(stretch), len(x), *self.offset.shape), like=draws)
        scores = stretch.reshape(-1, *[1] * (normal.ndim - 1)) * normal
        return self._signed(draws + self.remainder / student.VARIANCE**0.5 * scores)

    @property
    def knows_its_error(self) -> bool:
        return all(part.knows_its_error for part in self.parts)

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.parts[0].blind_spots if self.parts else None

    def transform(self, x: Array) -> Array:
        if not self.offset.ndim:
            return super().transform(x)
        return xp.concatenate([part.transform(x) for part in self.parts], axis=-1)

    @property
    def active(self) -> int:
        return len(self.parts) if self.offset.ndim else 1

    def combined(self, x: Array, values: list[Array], are_spread: bool = False) -> Array:
        """The outputs, from the parts' values at x. Those may have their axis for the outputs already."""
        total = self.chart.scaling.forward(x) @ self.plane + self.offset
        for weight, own in zip(self.weights, values, strict=False):
            total = total + weight * (own[..., None] if self._spreads_parts and not are_spread else own)
        return total

    @property
    def _spreads_parts(self) -> bool:
        """Whether each part gives one number, which goes to several outputs."""
        return self.offset.ndim > 0

    def _signed(self, y: Array) -> Array:
        return y if self.signs is None else self.limits.clip(y)

    def _for_each_output(self, points: Array) -> Array:
        """`(..., 1, n)` if there are several outputs, so that a part's results broadcast over them."""
        return points[..., None, :] if self._spreads_parts else points


class _SumCurve(QuantileCurve):
    """At each score, the parts' distances from their medians add in quadrature."""

    median: Array
    parts: tuple[Predictive, ...]
    medians: tuple[Array, ...]  # of the parts
    weights: Array
    remainder_scale: Array

    def __call__(self, score: Scalar) -> Array:
        distance = xp.abs(self.remainder_scale * score)
        for weight, part, median in zip(self.weights, self.parts, self.medians, strict=True):
            # A negative weight turns the part's lower tail into the sum's upper one.
            own = xp.where(weight < 0, part.curve(-score), part.curve(score)) - median
            distance = xp.hypot(distance, weight * own)
        return self.median + xp.sign(score) * distance

    @property
    def highest_level(self) -> float:
        return min((part.curve.highest_level for part in self.parts), default=1.0)
