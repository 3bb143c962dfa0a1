"""One number in a predicted curve, as a predictor."""

import jax
import jax.numpy as jnp
from flax import struct

from jnll.curves.predictor import CurvePredictor
from jnll.data.blind_spots import BlindSpots
from jnll.data.curves import Axis
from jnll.data.features import Feature
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, xp
from jnll.numerics.rowwise import over_rows


class CurveFeature(Predictor):
    """The feature of the predicted curve, with an error of the size that the held-out curves show."""

    curve: CurvePredictor
    size: Array  # the scale of that error, at the usual distance from the runs
    axis: Axis = struct.field(pytree_node=False)
    feature: Feature = struct.field(pytree_node=False)

    def mean(self, x: Array) -> Array:
        values = self.curve.mean(x)
        return values[..., 0] if self.feature.kind == "at" else self.feature(self.axis, values)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        values, gradient = self.curve.mean_and_gradient(x)
        if self.feature.kind == "at":
            return values[..., 0], gradient[..., 0, :]
        slopes = over_rows(_slopes, self.replace(chart=None, curve=None), values, block=1)
        return self.feature(self.axis, values), xp.sum(slopes[..., None] * gradient, axis=-2)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        if self.feature.kind == "at":  # which keeps the band, and any floor
            return jax.tree.map(lambda leaf: leaf[..., 0], self.curve.predictive(x))
        return Predictive.student(self.mean(x), self.size * self.curve.remoteness(x))

    def covariance(self, a: Array, b: Array) -> Array:
        both = xp.concatenate([a, b])
        kinship, scales = self.curve.kinship(both), self.predictive(both).scale / self.chart.scaling.deviation
        sizes = scales / xp.sqrt(xp.maximum(kinship.diagonal(), TINY))
        return student.VARIANCE * (sizes[:, None] * sizes * kinship)[: len(a), len(a) :]

    def noise(self, x: Array) -> Array:
        return xp.zeros_like(x[..., 0])

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.curve.gauges[0].blind_spots


def _slopes(own: CurveFeature, values: Array) -> Array:
    return jax.grad(lambda values: jnp.asarray(own.feature(own.axis, values)))(values)
