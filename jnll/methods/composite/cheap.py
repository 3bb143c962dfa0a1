"""Dear runs on top of cheap ones: `dear = weight × cheap + difference` (Kennedy and O'Hagan, 2000)."""

import math
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jnll.data.samples import Samples, changed
from jnll.data.space import Space
from jnll.model.bounded import Bounded
from jnll.model.model import Model
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics.arrays import TINY

SIZES = np.logspace(-4, 0, 9)  # that the difference's plane and its scatter may have, in standard deviations
ONE_DEVIATION = (0.84, 0.16)  # the quantiles at which a normal variable is that far from its mean
SAME_UNITS = 2.0  # the two fidelities count as in the same units while their spreads are within this factor


class _Weight(NamedTuple):
    mean: float
    shifts: np.ndarray  # (rows,) of each run's prediction, when the weight is found without that run
    log_evidence: float = 0.0


def cheap_model(samples: Samples, cheap: Samples, fit: Callable[[Samples], Model]) -> Model:
    """The sum of a fit to the cheap runs and one to the difference, unless the dear runs do better alone."""
    alone = fit(samples)
    alone = alone.replace(diagnostics=alone.diagnostics.replace(cheap_weight=np.zeros(())))
    coarse = fit(cheap)
    if alone.diagnostics.held_out is None or coarse.diagnostics.held_out is None:
        return alone

    values, gradients = map(np.asarray, coarse.predictor.mean_and_gradient(samples.x))
    is_good = alone.diagnostics.has_good_value(len(samples))
    weight = _weight(samples[is_good], values[is_good], gradients[is_good], cheap.y, alone.space)
    difference = samples.y - weight.mean * values
    if not np.ptp(difference):
        return alone
    grad = None if samples.grad is None else samples.grad - weight.mean * gradients
    correction = fit(changed(samples, y=difference, grad=grad))
    found = correction.diagnostics
    if found.held_out is None:
        return alone

    from_cheap = weight.mean * values
    from_cheap[is_good] += weight.shifts
    pairs = np.column_stack([samples.y[found.held_out_rows], found.held_out[:, 1] + from_cheap[found.held_out_rows]])
    if np.mean(abs(np.diff(pairs))) >= np.mean(abs(np.diff(alone.diagnostics.held_out))):
        return alone

    expected = math.hypot(found.expected_rms_error or 0, weight.mean * (coarse.diagnostics.expected_rms_error or 0))
    found = found.with_errors(pairs[:, 0], pairs[:, 1], expected).replace(
        held_out=pairs,
        expected_q2=None,
        held_out_sensitivity=None,
        cheap_weight=np.asarray(weight.mean),
    )
    mixture = WeightedSum.of([correction.predictor, coarse.predictor], np.array([1, weight.mean]))
    mixture = mixture.standardised_by(samples, alone.space, found.trusted(len(samples)))
    found = found.with_standard_coordinates(mixture.chart.scaling)
    of_dear = alone.diagnostics.findings
    if of_dear is None or found.findings is None:
        return Model(mixture, samples, alone.space, found)
    found = found.replace(findings=found.findings.replace(limits=of_dear.limits, runs_on_limits=of_dear.runs_on_limits))
    predictor = Bounded.of(mixture, of_dear.limits) if of_dear.limits.apply.any() else mixture
    return Model(predictor, samples, alone.space, found)


def _weight(dear: Samples, values: np.ndarray, gradients: np.ndarray, cheap_y: np.ndarray, space: Space) -> _Weight:
    """Its posterior if the difference is a plane with scatter. A priori the two vary alike, give or take as much."""
    dear_spread = dear.y.std()
    cheap_spread = np.subtract(*np.quantile(cheap_y, ONE_DEVIATION)) / 2 or np.ptp(cheap_y)
    expected = np.clip(cheap_spread / dear_spread, 1 / SAME_UNITS, SAME_UNITS)
    if dear.grad is not None and np.isfinite(dear.grad).any():
        is_known = np.isfinite(dear.grad)
        of_dear = (dear.grad * space.stretch(dear.x) / dear_spread)[is_known]
        of_cheap = (gradients * space.stretch(dear.x) / cheap_spread)[is_known]
        expected = of_dear @ of_cheap / (of_cheap @ of_cheap + TINY)

    x = 2 * space.unit(dear.x) - 1
    regressor = (values - values.mean()) / cheap_spread
    response = (dear.y - dear.y.mean()) / dear_spread - expected * regressor
    covariances = (
        1 + plane**2 * x @ x.T / x.shape[1] + scatter**2 * np.eye(len(x)) for plane, scatter in product(SIZES, SIZES)
    )
    means, shifts, log_evidence = zip(*(_regression(regressor, response, one) for one in covariances), strict=True)
    chances = softmax(log_evidence)
    return _Weight(float((expected + chances @ means) * dear_spread / cheap_spread), dear_spread * chances @ shifts)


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
