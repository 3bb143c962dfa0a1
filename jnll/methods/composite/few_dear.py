"""Too few dear runs for a fit of their own: they only scale and shift the model of the cheap ones."""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jnll.data.samples import Samples, one_output
from jnll.errors import InputError
from jnll.methods.composite.cheap import SAME_UNITS
from jnll.model.assembly import side_by_side
from jnll.model.diagnostics import Diagnostics
from jnll.model.model import Model
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics import student

FEWEST_DEAR = 3
WEIGHT_DEVIATION = 0.5  # a priori, as a share of the weight expected
SCATTERS = np.logspace(-1.5, 0, 7)[:, None]  # that the difference may have: so few runs cannot show a smaller one


class _Line(NamedTuple):
    """For each output, `dear = weight × cheap + offset`, give or take `remainder`."""

    weight: np.ndarray
    offset: np.ndarray
    remainder: np.ndarray


def scaled_to(dear: Samples, coarse: Model) -> Model:
    """Its intervals are wide, and it has no Q², since no dear run can be spared for a test."""
    y = dear.y.reshape(len(dear), -1)
    for j in np.flatnonzero(np.sum(~np.isnan(y), axis=0) < FEWEST_DEAR)[:1]:
        raise InputError(f"Too few rows with {dear.targets[j]}: beside cheap runs, a fit needs {FEWEST_DEAR}.")
    cheap_spread = np.nanstd(coarse.samples.y.reshape(len(coarse.samples), -1), axis=0)
    line = _line(np.reshape(coarse.predictor.mean(dear.x), y.shape), y, cheap_spread)
    diagnostics = Diagnostics(coarse.diagnostics.method, verdicts=np.zeros(len(dear), np.int8))

    if isinstance(field := coarse.predictor, WeightedSum) and coarse.is_field:
        mixture = field.replace(
            weights=line.weight * field.weights,
            plane=line.weight * field.plane,
            offset=line.weight * field.offset + line.offset,
            remainder=np.hypot(line.weight * field.remainder, line.remainder),
        )
        outputs = coarse.outputs and coarse.outputs.replace(held_out=None, held_out_rows=None)
        return Model(mixture, dear, coarse.space, diagnostics, outputs)

    def of_output(j: int) -> Model:
        runs = dear if dear.y.ndim == 1 else one_output(dear, j)
        weight, offset, remainder = (np.asarray(part[j]) for part in line)
        mixture = WeightedSum.of([coarse[j].predictor], weight[None]).replace(offset=offset, remainder=remainder)
        mixture = mixture.standardised_by(runs, coarse.space, np.ones(len(runs), bool))
        return Model(mixture, runs, coarse.space, diagnostics.replace(verdicts=None, cheap_weight=weight))

    fits = [of_output(j) for j in range(y.shape[1])]
    return fits[0] if dear.y.ndim == 1 else side_by_side(dear, fits)


def _line(cheap: np.ndarray, dear: np.ndarray, cheap_spread: np.ndarray) -> _Line:
    """Bayesian regression on `(rows, outputs)`, averaged over the size of the scatter."""
    cheap = np.where(np.isnan(dear), np.nan, cheap)
    count = np.sum(~np.isnan(dear), axis=0)
    unit = np.where(cheap_spread > 0, cheap_spread, 1)
    ratio = np.nanstd(dear, axis=0) / np.maximum(np.nanstd(cheap, axis=0), SCATTERS[0] * unit)
    expected = np.where((ratio > 0) & (np.abs(np.log(ratio + (ratio == 0))) > 2 * np.log(SAME_UNITS)), ratio, 1)
    regressor = np.nan_to_num(cheap - np.nanmean(cheap, axis=0)) / unit
    response = np.nan_to_num(dear - np.nanmean(dear, axis=0)) / (expected * unit) - regressor

    information = np.sum(regressor**2, axis=0) / SCATTERS**2 + WEIGHT_DEVIATION**-2
    departures = np.sum(regressor * response, axis=0) / SCATTERS**2 / information
    misfit = np.sum(response**2, axis=0) / SCATTERS**2 - departures**2 * information
    chances = softmax(-(misfit + np.log(information)) / 2 - (count - 1) * np.log(SCATTERS), axis=0)
    departure = np.sum(chances * departures, axis=0)
    variance = np.sum(
        chances * (SCATTERS**2 * (1 + 1 / count) + 1 / information + (departures - departure) ** 2), axis=0
    )

    weight = expected * (1 + departure)
    spread = np.where(cheap_spread > 0, expected * cheap_spread, np.nanstd(dear, axis=0))
    return _Line(weight, np.nanmean(dear - weight * cheap, axis=0), spread * np.sqrt(student.VARIANCE * variance))
