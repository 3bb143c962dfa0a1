"""The model of one number in a curve: a fit of that number alone, or that number in the predicted curve."""

import jax
import numpy as np

from jnll.curves.feature_model import CurveFeature
from jnll.curves.predictor import CurvePredictor
from jnll.data.features import Feature
from jnll.data.samples import changed
from jnll.errors import InputError
from jnll.methods.composite.outputs import constant_model
from jnll.methods.joint_nll import JointNLL
from jnll.methods.one_output import OneOutput
from jnll.methods.requirements import FEWEST_ROWS, is_constant
from jnll.model.model import Model
from jnll.numerics import student
from jnll.numerics.loops import Threads

WORTHWHILE = 0.6  # of the direct fit's held-out error, which the curve's must stay below: it is far slower to ask
LEVEL = 0.9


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
        direct = OneOutput(seed=0, space=whole.space, method=method, loops=Threads())(runs)
    return _better_of(direct, whole, feature, true)


def _better_of(direct: Model, whole: Model, feature: Feature, true: np.ndarray) -> Model:
    (axis,), found, curve = whole.samples.curves, whole.diagnostics, whole.predictor
    assert isinstance(curve, CurvePredictor) and found.held_out_rows is not None
    has_value = ~np.isnan(true[found.held_out_rows])
    rows = found.held_out_rows[has_value]
    pairs = np.column_stack([true[rows], feature(axis, np.asarray(found.held_out_curves)[has_value])])
    residuals = np.diff(pairs).ravel()
    if not np.sqrt(np.mean(residuals**2)) < WORTHWHILE * (direct.diagnostics.expected_rms_error or 0):
        return direct

    size = np.quantile(abs(residuals), LEVEL) / student.quantile((1 + LEVEL) / 2)
    curve = curve.at(*axis.interpolation(feature.number)) if feature.kind == "at" else curve
    own_rows = (np.cumsum(~np.isnan(true)) - 1)[rows]
    diagnostics = found.with_errors(*pairs.T).replace(
        held_out=pairs,
        held_out_rows=own_rows,
        held_out_curves=None,
        verdicts=np.asarray(found.verdicts)[~np.isnan(true)],
    )
    predictor = CurveFeature(direct.predictor.chart, curve, np.asarray(size), axis._replace(whole=None), feature)
    return direct.replace(
        predictor=predictor, diagnostics=diagnostics.with_standard_coordinates(predictor.chart.scaling)
    )
