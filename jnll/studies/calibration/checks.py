"""What the draws of a calibration do not explain, and whether they lie where the model has runs."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np
from scipy.stats import chi2

from jnll.data.curves import Curves
from jnll.fitting.places.models import CurveModel
from jnll.model.model import Model
from jnll.studies.calibration.evidence import FIELD
from jnll.studies.calibration.experiments import Experiment, measured_names
from jnll.studies.calibration.noise import StatedNoise
from jnll.studies.domain import is_continuous


class Misfit(NamedTuple):
    """Of one output, between the measurement and the median prediction under the draws."""

    rms: float
    worst: float  # predicted less measured
    worst_place: float  # on a curve's axis; or else the number of the experiment, or of a field's column
    points: np.ndarray  # (count, 2) the places and the measured values that lie far beyond their noise


def misfits(
    model: Model,
    experiments: Sequence[Experiment],
    x: np.ndarray,
    stated: StatedNoise,
    noise: Mapping[str, float],
    far: float = 3.0,  # standard deviations of the noise
    unlikely: float = 1e-3,  # the chance that noise gives such residuals
    least_rms: float = 1.5,  # in those deviations, since many points make any trifle unlikely
) -> dict[str, Misfit]:
    """Those beyond the noise, under draws `(count, experiments, n)`. `noise` serves where none is stated."""
    by_output: dict[str, list[np.ndarray]] = {}
    of_field = np.median(model.predictor.mean(x), axis=0) if model.is_field else None
    for name in measured_names(experiments):
        label, deviations = FIELD if model.is_field else name, iter(stated.deviations[stated.indices(name)])
        for row, value in ((row, one.measured[name]) for row, one in enumerate(experiments) if name in one.measured):
            if of_field is not None:
                places, predicted = model.targets.index(name), of_field[row, model.targets.index(name)]
            else:
                own = cast(CurveModel, model[name]).at(value.axis) if isinstance(value, Curves) else model[name]
                places, predicted = getattr(value, "axis", row + 1), np.median(own.predictor.mean(x[:, row]), axis=0)
            sizes = np.nan_to_num(np.fromiter(deviations, float, np.size(places)), nan=noise[label])
            by_output.setdefault(label, []).append(np.c_[places, getattr(value, "values", value), predicted, sizes])

    found = {}
    for name, parts in by_output.items():
        places, measured, predicted, sizes = np.vstack(parts).T
        residuals = predicted - measured
        scores = abs(residuals) / sizes
        if scores @ scores > max(chi2.isf(unlikely, len(scores)), least_rms**2 * len(scores)):
            worst, points = scores.argmax(), np.c_[places, measured][scores >= min(far, scores.max())]
            found[name] = Misfit(float(np.sqrt(np.mean(residuals**2))), residuals[worst], places[worst], points)
    return found


def beyond_the_runs(
    model: Model,
    x: np.ndarray,
    unlikely: float = 1e-6,  # the chance that even runs leave such a part of the box empty
    least_share: float = 0.05,  # of the draws
    directions: int = 48,
) -> str | None:
    """A warning, if the draws `(count, n)` lie in a part of the box that the runs have kept out of.

    It looks for a straight edge across each pair of inputs, such as runs have in which one input exceeds another.
    """
    space, angles = model.space, 2 * np.pi * (np.arange(directions) + 1 / 2) / directions
    normals, grid = np.array([np.cos(angles), np.sin(angles)]), (np.indices((32, 32)).reshape(2, -1).T + 1 / 2) / 32
    runs, draws, shares = space.unit(model.samples.x), space.unit(x), {}
    columns = np.flatnonzero(is_continuous(space) & ~space.ties.any(axis=0) & (np.ptp(x, axis=0) > 0))
    for pair in combinations(columns[:100].tolist(), 2):
        edges = np.max(runs[:, pair] @ normals, axis=0)
        is_avoided = np.mean(grid @ normals <= edges, axis=0) ** len(runs) < unlikely
        shares[pair] = np.mean(np.any((draws[:, pair] @ normals > edges) & is_avoided, axis=1))
    if max(shares.values(), default=0) < least_share:
        return None
    first, second = pair = max(shares, key=shares.__getitem__)
    return (
        f"{shares[pair]:.0%} of the draws combine {model.names[first]} and {model.names[second]} as no run does, "
        "so the model is untested there. If a constraint kept the runs out, give it as subject_to."
    )
