"""The model of one number in a curve or a field: a fit of that number alone, or that number in the prediction."""

from functools import partial
from typing import cast

import jax
import numpy as np

from jnll.data.curves import Axis
from jnll.data.fields.places import Places
from jnll.data.samples import changed
from jnll.errors import InputError
from jnll.expressions.evaluation import on_predictions
from jnll.expressions.tree import Node
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.one_output import OutputFitter
from jnll.fitting.places.extension import InBlocks
from jnll.fitting.places.feature_predictor import CurveFeature
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.predictor import PlacesPredictor, PlacesSum
from jnll.fitting.requirements import FEWEST_ROWS, is_constant
from jnll.gp.validation import likeliest_scale
from jnll.model.assembly import with_held_out
from jnll.model.derived import constant_model, runs_with, values_in_runs
from jnll.model.model import Model
from jnll.numerics.arrays import TINY, take
from jnll.numerics.loops import Loops

WORTHWHILE = 0.6  # of the direct fit's held-out error, which the curve's must stay below: it is far slower to ask


def feature_model(whole: Model, feature: Node) -> Model:
    """From the model of all outputs that the feature names.

    Runs are judged as whole curves, so the one with the highest peak is no outlier here.
    """
    samples, true = whole.samples, values_in_runs(whole, feature)
    is_of_one_output = feature.needs_only_its_curve and feature.names == whole.targets
    runs = runs_with(samples, {feature.text: true})
    if len(runs) < FEWEST_ROWS:
        raise InputError(f"Only {len(runs)} runs reach far enough to have {feature.text}.")
    axis = samples.curves[0]
    if is_of_one_output and isinstance(axis, Axis) and samples.grad is not None and not np.isnan(samples.y).any():
        with jax.enable_x64(True):
            slopes = np.asarray(jax.vmap(jax.grad(partial(on_predictions, feature, axis)))(samples.y))
        runs = changed(runs, grad=np.einsum("rm,rmn->rn", slopes, samples.grad)[~np.isnan(true)])
    method = JointNLL(**dict(whole.diagnostics.settings) | {"robust": False})  # type: ignore[arg-type]
    if is_constant(runs.y):
        return constant_model(runs, whole.space, whole.diagnostics.method)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        direct = OutputFitter(seed=0, space=whole.space, method=method, loops=Loops())(runs)
    return _better_of(direct, whole, feature, true) if is_of_one_output else direct


def _better_of(direct: Model, whole: Model, feature: Node, true: np.ndarray) -> Model:
    """The direct fit, or the feature of the prediction if the held-out runs show that to be far more accurate."""
    found = whole.diagnostics
    if found.held_out is None or found.held_out_rows is None:
        return direct
    read_off = _in_field if isinstance(whole, FieldModel) else _in_curve
    predictor, predicted = read_off(whole, feature, true[found.held_out_rows])  # type: ignore[arg-type]
    has_value = ~np.isnan(true)
    is_tested = has_value[found.held_out_rows] & ~np.isnan(predicted)
    rows, predicted = found.held_out_rows[is_tested], predicted[is_tested]
    error = np.sqrt(np.mean((predicted - true[rows]) ** 2)) if len(rows) >= FEWEST_ROWS else np.inf
    if predictor is None or not error < WORTHWHILE * (direct.diagnostics.rms_error or 0):
        return direct

    chart = direct.predictor.chart
    size = error * likeliest_scale((predicted - true[rows]) / (error + TINY), np.ones(len(rows)))
    has_own_band = predictor.feature is None  # as the value at one place has
    predictor = predictor.replace(chart=chart, size=None if has_own_band else np.asarray(size))
    own_rows = (np.cumsum(has_value) - 1)[rows]
    found = found.replace(
        held_out_rows=own_rows, verdicts=take(found.verdicts, has_value), expected_q2=None, memory=None
    )
    model = with_held_out(direct.replace(predictor=predictor, diagnostics=found), true[rows], predicted)
    return model.replace(diagnostics=model.diagnostics.with_standard_coordinates(chart.scaling))


def _in_curve(whole: Model, feature: Node, true: np.ndarray) -> tuple[CurveFeature | None, np.ndarray]:
    """The feature of the predicted curve, and its held-out predictions of the runs whose `true` values these are."""
    axis, curve = cast(Axis, whole.samples.curves[0]), cast(PlacesPredictor | PlacesSum, whole.predictor)
    with np.errstate(all="ignore"):
        predicted = np.asarray(on_predictions(feature, axis, np.asarray(whole.diagnostics.held_out)[:, 1]))
    subject, *place = feature.arguments
    if feature.operation == "at" and subject.operation == "name" and place[0].operation == "constant":
        return CurveFeature(curve.chart, curve.at_places(*axis.interpolation(place[0].value))), predicted
    return CurveFeature(curve.chart, curve, None, axis._replace(whole=None), feature), predicted


def _in_field(whole: FieldModel, feature: Node, true: np.ndarray) -> tuple[CurveFeature | None, np.ndarray]:
    """Likewise for a scalar's extremes if the runs share their nodes, and for a value at a point if none move.

    The others are means, which are smooth, or have no fixed place in the prediction.
    """
    sites, field, found = whole.sites, cast(PlacesPredictor, whole.predictor), whole.diagnostics
    (subject, *point), is_scalar = feature.arguments, sites.whole.components == 1
    if feature.operation in ("max", "min") and subject.operation == "name" and is_scalar and not sites.is_remeshed:
        axis = Axis(sites.name, (), is_log=False)
        predicted = np.asarray(on_predictions(feature, axis, np.asarray(found.held_out)[:, 1]))
        return CurveFeature(field.chart, field, None, axis, feature), predicted
    component = 0
    if subject.operation == "component":
        subject, component, is_scalar = subject.arguments[0], int(subject.arguments[1].value), True
    is_fixed_point = feature.operation == "at" and all(one.operation == "constant" for one in point)
    if is_fixed_point and subject.operation == "name" and is_scalar and not sites.moves:
        place = Places(sites.whole.coordinates_at([one.value for one in point])[[component]])
        nearest = sites.nearest(place.coordinates)[0]  # whose error stands for that at the point
        return CurveFeature(field.chart, cast(InBlocks, whole.predictor_at(place)).block(0)), true + found.residuals[
            :, nearest
        ]
    return None, true
