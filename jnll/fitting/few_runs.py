"""Too few high-fidelity runs for a fit of their own: they only scale and shift the model of the cheap ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jnll.data.samples import Samples
from jnll.errors import InputError
from jnll.fitting.places.predictor import PlacesSum
from jnll.model.diagnostics import Diagnostics
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar

FEWEST_RUNS = 3
SAME_UNITS = 2.0  # the two fidelities count as in the same units while their spreads are within this factor
WEIGHT_DEVIATION = 0.5  # a priori, as a share of the weight expected
SCATTERS = np.logspace(-1.5, 0, 7)[:, None]  # that the difference may have: so few runs cannot show a smaller one


class _Line(NamedTuple):
    """At each place, `output = weight × cheap + offset`, give or take `remainder`."""

    weight: np.ndarray
    offset: np.ndarray
    remainder: np.ndarray


def scaled_to(runs: Samples, coarse: Model) -> Model:
    """The model of one output. Its intervals are wide, and it has no Q², since no run can be spared for a test."""
    y = runs.y.reshape(len(runs), -1)
    counts = np.sum(~np.isnan(y), axis=0)
    if counts.min() < FEWEST_RUNS:
        raise InputError(
            f"Too few rows with {runs.targets[counts.argmin()]}: beside cheap runs, a fit needs {FEWEST_RUNS}."
        )
    cheap_spread = np.nanstd(coarse.samples.y.reshape(len(coarse.samples), -1), axis=0)
    line = _line(np.reshape(coarse.predictor.mean(runs.x), y.shape), y, cheap_spread)
    weight, offset, remainder = (one.reshape(runs.y.shape[1:]) for one in line)
    predictor = weighted_sum(runs, [coarse.predictor], [weight], np.ones(len(runs), bool))
    found = coarse.diagnostics
    diagnostics = Diagnostics(found.method, settings=found.settings, cheap_weight=np.asarray(np.median(weight)))
    return coarse.replace(
        predictor=predictor.replace(offset=offset, remainder=remainder), samples=runs, diagnostics=diagnostics
    )


def weighted_sum(runs: Samples, parts: Sequence[Predictor], weights: Sequence[Scalar], trusted: Array) -> Predictor:
    """The sum of predictors of these runs' output. One with places keeps any sign that all its values share."""
    places = np.ones(runs.y.shape[1:])
    by_place = np.array([weight * places for weight in weights])
    if not places.ndim:
        return WeightedSum.of(parts, by_place).standardised_by(runs.y[trusted])
    sign = 1.0 * (np.nanmin(runs.y) >= 0) - (np.nanmax(runs.y) <= 0)
    return PlacesSum.of(parts, by_place).replace(signs=sign * places)


def _line(cheap: np.ndarray, true: np.ndarray, cheap_spread: np.ndarray) -> _Line:
    """Bayesian regression on `(rows, places)`, averaged over the size of the scatter."""
    cheap = np.where(np.isnan(true), np.nan, cheap)
    count = np.sum(~np.isnan(true), axis=0)
    unit = np.where(cheap_spread > 0, cheap_spread, 1)
    ratio = np.nanstd(true, axis=0) / np.maximum(np.nanstd(cheap, axis=0), SCATTERS[0] * unit)
    expected = np.where((ratio > 0) & (np.abs(np.log(ratio + (ratio == 0))) > 2 * np.log(SAME_UNITS)), ratio, 1)
    regressor = np.nan_to_num(cheap - np.nanmean(cheap, axis=0)) / unit
    response = np.nan_to_num(true - np.nanmean(true, axis=0)) / (expected * unit) - regressor

    information = np.sum(regressor**2, axis=0) / SCATTERS**2 + WEIGHT_DEVIATION**-2
    departures = np.sum(regressor * response, axis=0) / SCATTERS**2 / information
    misfit = np.sum(response**2, axis=0) / SCATTERS**2 - departures**2 * information
    chances = softmax(-(misfit + np.log(information)) / 2 - (count - 1) * np.log(SCATTERS), axis=0)
    departure = np.sum(chances * departures, axis=0)
    variance = np.sum(
        chances * (SCATTERS**2 * (1 + 1 / count) + 1 / information + (departures - departure) ** 2), axis=0
    )

    weight = expected * (1 + departure)
    spread = np.where(cheap_spread > 0, expected * cheap_spread, np.nanstd(true, axis=0))
    return _Line(weight, np.nanmean(true - weight * cheap, axis=0), spread * np.sqrt(student.VARIANCE * variance))
