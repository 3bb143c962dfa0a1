"""The model of one number in a curve: a fit of that number alone, or that number in the predicted curve."""

import jax
import numpy as np

from jnll.data.features import Feature
from jnll.data.samples import changed
from jnll.errors import InputError
from jnll.fitting.formulas import constant_model
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.one_output import OutputFitter
from jnll.fitting.places.feature_predictor import CurveFeature
from jnll.fitting.places.predictor import PlacesPredictor, PlacesSum
from jnll.fitting.requirements import FEWEST_ROWS, is_constant
from jnll.gp.validation import likeliest_scale
from jnll.model.assembly import with_held_out
from jnll.model.model import Model
from jnll.numerics.arrays import TINY, take
from jnll.numerics.loops import Loops

WORTHWHILE = 0.6  # of the direct fit's held-out error, which the curve's must stay below: it is far slower to ask


def feature_model(whole: Model, feature: Feature, true: np.ndarray) -> Model:
    """`true` has the feature for each run of the whole curve, or NaN.

    Runs are judged as whole curves, so the one with the highest peak is no outlier here.
    """
    samples, (axis,), grad = whole.samples, whole.samples.curves, None
    if samples.grad is not None and not np.isnan(samples.y).any():
        with jax.enable_x64(True):
            slopes = np.asarray(jax.vmap(jax.grad(lambda run: feature(axis, run)))(samples.y))
        grad = np.einsum("rm,rmn->rn", slopes, samples.grad)
    runs = changed(samples, y=true, grad=grad, noise=None, target=feature.kind, curves=())[~np.isnan(true)]
    if len(runs) < FEWEST_ROWS:
        raise InputError(f"Only {len(runs)} runs of {axis.name} are long enough to have that feature.")
    method = JointNLL(**dict(whole.diagnostics.settings) | {"robust": False})  # type: ignore[arg-type]
    if is_constant(runs.y):
        return constant_model(runs, whole.space, method)
    with jax.enable_x64(True), np.errstate(all="ignore"):
        direct = OutputFitter(seed=0, space=whole.space, method=method, loops=Loops())(runs)
    return _better_of(direct, whole, feature, true)


def _better_of(direct: Model, whole: Model, feature: Feature, true: np.ndarray) -> Model:
    """The direct fit, or the feature of the predicted curve if the held-out runs show that to be far more accurate."""
    (axis,), found, curve = whole.samples.curves, whole.diagnostics, whole.predictor
    if found.held_out is None or found.held_out_rows is None:
        return direct
    assert isinstance(curve, PlacesPredictor | PlacesSum)
    has_value = ~np.isnan(true)
    is_tested = has_value[found.held_out_rows]
    rows = found.held_out_rows[is_tested]
    predicted = np.asarray(feature(axis, found.held_out[is_tested, 1]))
    error = np.sqrt(np.mean((predicted - true[rows]) ** 2))
    if not error < WORTHWHILE * (direct.diagnostics.rms_error or 0):
        return direct

    chart = direct.predictor.chart
    if feature.kind == "at":
        predictor = CurveFeature(chart, curve.at_places(*axis.interpolation(feature.number)))
    else:
        size = error * likeliest_scale((predicted - true[rows]) / (error + TINY), np.ones(len(rows)))
        predictor = CurveFeature(chart, curve, np.asarray(size), axis._replace(whole=None), feature)
    own_rows = (np.cumsum(has_value) - 1)[rows]
    found = found.replace(
        held_out_rows=own_rows, verdicts=take(found.verdicts, has_value), expected_q2=None, memory=None
    )
    model = with_held_out(direct.replace(predictor=predictor, diagnostics=found), true[rows], predicted)
    return model.replace(diagnostics=model.diagnostics.with_standard_coordinates(chart.scaling))
