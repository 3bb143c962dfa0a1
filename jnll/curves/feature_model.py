"""The model of one number in a curve: a fit of that number alone, or that number in the predicted curve."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.curves.predictor import CurvePredictor
from jnll.data.blind_spots import BlindSpots
from jnll.data.curves import Axis
from jnll.data.features import Feature
from jnll.data.metrics import held_out_scores
from jnll.model.model import Model
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, xp
from jnll.numerics.rowwise import over_rows

WORTHWHILE = 0.6  # of the direct fit's held-out error, which the curve's must stay below: it is far slower to ask
LEVEL = 0.9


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


def better_of(direct: Model, whole: Model, feature: Feature, true: np.ndarray) -> Model:
    """`direct` is the fit of the feature's values. `true` has those for each run of the `whole` curve, or NaN."""
    (axis,), found, curve = whole.samples.curves, whole.diagnostics, whole.predictor
    assert isinstance(curve, CurvePredictor) and found.held_out_rows is not None
    has_value = ~np.isnan(true[found.held_out_rows])
    rows = found.held_out_rows[has_value]
    pairs = np.column_stack([true[rows], feature(axis, np.asarray(found.held_out_curves)[has_value])])
    residuals = np.diff(pairs).ravel()
    if not np.sqrt(np.mean(residuals**2)) < WORTHWHILE * (direct.diagnostics.held_out_miss or 0):
        return direct

    size = np.quantile(abs(residuals), LEVEL) / student.quantile((1 + LEVEL) / 2)
    curve = curve.at(*axis.interpolation(feature.number)) if feature.kind == "at" else curve
    error, q2 = held_out_scores(pairs, np.ones(len(pairs), bool))
    own_rows = (np.cumsum(~np.isnan(true)) - 1)[rows]
    diagnostics = found.replace(
        error=error,
        q2=q2,
        held_out=pairs,
        held_out_rows=own_rows,
        held_out_curves=None,
        verdicts=np.asarray(found.verdicts)[~np.isnan(true)],
    )
    predictor = CurveFeature(direct.predictor.chart, curve, np.asarray(size), axis, feature)
    return direct.replace(
        predictor=predictor, diagnostics=diagnostics.with_standard_coordinates(predictor.chart.scaling)
    )
