"""High-fidelity runs on top of cheap ones: `output = weight × cheap + difference` (Kennedy and O'Hagan, 2000)."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jnll.data.joining import on_axes
from jnll.data.samples import Samples, changed, without_repeats
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.fitting.few_runs import SAME_UNITS, scaled_to, weighted_sum
from jnll.fitting.places.data import leading_direction
from jnll.fitting.requirements import FEWEST_ROWS
from jnll.model.assembly import with_held_out
from jnll.model.bounded import Bounded
from jnll.model.model import Model
from jnll.numerics.arrays import TINY

SIZES = np.logspace(-4, 0, 9)  # that the difference's plane and its scatter may have, in standard deviations


class _Weight(NamedTuple):
    mean: float
    shifts: np.ndarray  # (rows,) of each run's prediction, when the weight is found without that run
    log_evidence: float = 0.0


def cheap_model(samples: Samples, cheap: Samples, fit: Callable[[Samples], Model]) -> Model:
    """The sum of a fit to the cheap runs and one to the difference, unless the samples do better alone."""
    if len(without_repeats(samples)) < FEWEST_ROWS:
        coarse = fit(cheap)
        return scaled_to(on_axes(samples, coarse.samples.curves), coarse)
    alone = fit(samples)
    alone = alone.replace(diagnostics=alone.diagnostics.replace(cheap_weight=np.zeros(())))
    samples, coarse = alone.samples, fit(on_axes(cheap, alone.samples.curves))
    if alone.diagnostics.held_out is None or coarse.diagnostics.held_out is None:
        return alone
    if len(coarse.samples.targets) != len(samples.targets):
        raise InputError(f"The good cheap runs do not reach the whole axis of {samples.outputs[0]}.")

    # An output with places gets the weight of its first principal component.
    values, gradients = map(np.asarray, coarse.predictor.mean_and_gradient(samples.x))
    is_good = alone.diagnostics.has_good_value(len(samples))
    direction = leading_direction(samples.y[is_good]) if samples.y.ndim > 1 else np.ones(())
    predicted = changed(samples, y=values, grad=gradients)
    completed = changed(samples, y=np.where(np.isnan(samples.y), values, samples.y))
    along = [_along(runs, direction) for runs in (completed[is_good], predicted[is_good], coarse.samples)]
    weight = _weight(along[0], along[1], along[2].y, alone.space)

    difference = samples.y - weight.mean * values
    if not np.nanstd(difference, axis=0).any():
        return alone
    grad = None if samples.grad is None else samples.grad - weight.mean * gradients
    correction = fit(changed(samples, y=difference, grad=grad))
    found = correction.diagnostics
    if found.held_out is None or correction.samples.y.shape != samples.y.shape:
        return alone

    from_cheap = weight.mean * values
    from_cheap[is_good] += np.multiply.outer(weight.shifts, direction)
    true, held_out = samples.y[found.held_out_rows], found.held_out[:, 1] + from_cheap[found.held_out_rows]
    if np.nanmean(abs(held_out - true)) >= np.nanmean(abs(np.diff(alone.diagnostics.held_out, axis=1))):
        return alone

    predictor = weighted_sum(
        samples, [correction.predictor, coarse.predictor], [1, weight.mean], found.trusted(len(samples))
    )
    found = found.replace(
        expected_q2=None, held_out_sensitivity=None, memory=None, cheap_weight=np.asarray(weight.mean)
    )
    if found.findings and (own := alone.diagnostics.findings):  # a floor is that of the sum, and not of the difference
        found = found.replace(findings=found.findings.replace(limits=own.limits, runs_on_limits=own.runs_on_limits))
        predictor = Bounded.of(predictor, own.limits) if own.limits.apply.any() else predictor
    expected = math.hypot(found.expected_rms_error or 0, weight.mean * (coarse.diagnostics.expected_rms_error or 0))
    model = with_held_out(alone.replace(predictor=predictor, diagnostics=found), true, held_out, expected)
    return model.replace(diagnostics=model.diagnostics.with_standard_coordinates(predictor.chart.scaling))


def _along(runs: Samples, direction: np.ndarray) -> Samples:
    """The runs of one number: the output's component in this direction `(m,)`. A number stays as it is."""
    if not direction.ndim:
        return runs
    y = np.where(np.isnan(runs.y), np.nanmean(runs.y, axis=0), runs.y)
    return changed(runs, y=y @ direction, grad=None if runs.grad is None else direction @ runs.grad)


def _weight(runs: Samples, predicted: Samples, cheap_y: np.ndarray, space: Space) -> _Weight:
    """Its posterior, if the difference is a plane with scatter. A priori the two vary alike, give or take as much.

    `predicted` has the cheap model's values and gradients at the runs.
    """
    spread = runs.y.std()
    cheap_spread = np.ptp(np.quantile(cheap_y, [0.16, 0.84])) / 2 or np.ptp(cheap_y)  # a standard deviation, if normal
    expected = np.clip(cheap_spread / spread, 1 / SAME_UNITS, SAME_UNITS)
    if runs.grad is not None and np.isfinite(runs.grad).any():
        is_known = np.isfinite(runs.grad)
        own = (runs.grad * space.stretch(runs.x) / spread)[is_known]
        of_cheap = (predicted.grad * space.stretch(runs.x) / cheap_spread)[is_known]
        expected = own @ of_cheap / (of_cheap @ of_cheap + TINY)

    x = 2 * space.unit(runs.x) - 1
    regressor = (predicted.y - predicted.y.mean()) / cheap_spread
    response = (runs.y - runs.y.mean()) / spread - expected * regressor
    covariances = (
        1 + plane**2 * x @ x.T / x.shape[1] + scatter**2 * np.eye(len(x)) for plane, scatter in product(SIZES, SIZES)
    )
    means, shifts, log_evidence = zip(*(_regression(regressor, response, one) for one in covariances), strict=True)
    chances = softmax(log_evidence)
    return _Weight(float((expected + chances @ means) * spread / cheap_spread), spread * chances @ shifts)


def _regression(regressor: np.ndarray, response: np.ndarray, covariance: np.ndarray) -> _Weight:
    """Of one coefficient with a standard normal prior, under errors of this covariance."""
    precision = np.linalg.inv(covariance)
    weighted = precision @ regressor
    information = regressor @ weighted + 1
    mean = weighted @ response / information
    misfit = response @ precision @ response - mean**2 * information
    log_evidence = -(misfit + np.log(information) + np.linalg.slogdet(covariance)[1]) / 2

    regressor_residuals = weighted / precision.diagonal()
    response_residuals = precision @ response / precision.diagonal()
    without_each = (mean * information - weighted * response_residuals) / (information - weighted * regressor_residuals)
    return _Weight(mean, (without_each - mean) * regressor_residuals, log_evidence)
