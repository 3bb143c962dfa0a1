"""One number in a predicted curve or field, as a predictor."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.data.curves import Axis
from jnll.expressions.evaluation import on_predictions
from jnll.expressions.tree import Node
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, xp
from jnll.numerics.rowwise import over_rows

if TYPE_CHECKING:
    from jnll.fitting.places.predictor import PlacesPredictor, PlacesSum


class CurveFeature(Predictor):
    """A feature of the predicted curve, with an error of the size that the held-out curves show.

    Without a feature, `curve` has only one place. This is then its value, and keeps its band and any floor.
    """

    curve: "PlacesPredictor | PlacesSum"
    size: Array | None = None  # the scale of that error, at the usual distance from the runs
    axis: Axis | None = struct.field(pytree_node=False, default=None)
    feature: Node | None = struct.field(pytree_node=False, default=None)

    def mean(self, x: Array) -> Array:
        return self._of(self.curve.mean(x))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        values, gradient = self.curve.mean_and_gradient(x)
        slopes = over_rows(_slopes, self.replace(chart=None, curve=None), values, block=1)
        return self._of(values), xp.sum(slopes[..., None] * gradient, axis=-2)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        if self.feature is None or self.size is None:
            return self.curve.predictive(x, noise).of_only_place()
        return Predictive.student(self.mean(x), self.size * self.curve.remoteness(x))

    def covariance(self, a: Array, b: Array) -> Array:
        both = xp.concatenate([a, b])
        shape = self.curve.covariance(both, both)
        scales = self.predictive(both, noise=False).scale / self.chart.scaling.deviation
        sizes = scales / xp.sqrt(xp.maximum(shape.diagonal(), TINY))
        return student.VARIANCE * (sizes[:, None] * sizes * shape)[: len(a), len(a) :]

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        """With the same key, the draws of two places are joint."""
        return super().draw(x, key, stretch) if self.feature else self.curve.draw(x, key, stretch)[..., 0]

    def noise(self, x: Array) -> Array:
        return xp.zeros_like(x[..., 0]) if self.feature else self.curve.noise(x)[..., 0]

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.curve.blind_spots

    def _of(self, values: Array) -> Array:
        return on_predictions(self.feature, self.axis, values) if self.feature and self.axis else values[..., 0]


def _slopes(own: CurveFeature, values: Array) -> Array:
    return jax.grad(lambda values: jnp.asarray(own._of(values)))(values)
