"""From a model to its portable copy, with the gap between them."""

from typing import NamedTuple

import numpy as np

from jnll.data.space import Space
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.models import CurveModel
from jnll.io.portable.copy import Copy, Part, features_of
from jnll.io.portable.examples import examples_of
from jnll.io.portable.training import EFFORTS, ROUGHLY, attempts
from jnll.model.model import Model
from jnll.numerics import student
from jnll.numerics.arrays import TINY
from jnll.numerics.digits import in_figures
from jnll.numerics.loops import Loops

OF_THE_ERROR = 0.2  # the gap that is allowed, as a share of the model's own error
OF_THE_SPREAD = 1e-3  # or of the output's standard deviation, if that is more
POINTS, TESTED = 2**15, 2**12
MOST_NUMBERS = 2**22  # to learn from. Many columns get fewer points, but at least as many as are tested.
WITH_INTERVALS = 2**11  # points
HOPELESS = 12  # times the tolerance, which no further effort makes up


class Gap(NamedTuple):
    """Of the copy from the model, at points within the bounds that it has not learned from."""

    target: str
    rms: float  # in the output's units
    largest: float
    percent: float  # the RMS, over the predictions' standard deviation
    allowed_percent: float

    def __str__(self) -> str:
        return (
            f"an RMS of {in_figures(self.rms)}, which is {in_figures(self.percent)} % of its standard deviation, where "
            f"{in_figures(self.allowed_percent)} % is allowed; at most {in_figures(self.largest)}"
        )


def copy_of(
    model: Model, space: Space, level: float | None, percent: float | None, loops: Loops
) -> tuple[Copy, list[Gap]]:
    """The copy, with any interval of this `level`, and each output's gap. `percent` is the gap to allow, if given."""
    if level is not None:
        for one in model.fits:  # which says why, if it has none
            if not isinstance(one, FieldModel):
                one.predict_interval(model.space.inputs(model.space.free / 2), level)

    parts, gaps = [], []
    for one in model.fits:
        is_field = isinstance(one, FieldModel)
        rows = 8 * POINTS if is_field else int(np.clip(MOST_NUMBERS // one.samples.y[0].size, TESTED, POINTS))
        x, y = examples_of(one, space, rows, is_tested=False)
        tested, true = examples_of(one, space, TESTED, is_tested=True)
        features, at_tested = (np.asarray(features_of(space, points)) for points in (x, tested))
        spread = float(np.sqrt(true.var(axis=0).mean()))
        allowed = max(OF_THE_ERROR * _error(one), OF_THE_SPREAD * spread) if percent is None else percent / 100 * spread
        axis = one.along.unit() if isinstance(one, CurveModel) else None
        name = "the field" if one.is_field else one.targets[0]
        for part in attempts(features, y, axis, allowed, EFFORTS, loops):
            if loops.stopped:
                raise KeyboardInterrupt
            errors = np.vstack([part(own) for own in np.array_split(at_tested, 64)]) - true
            rms, to_percent = float(np.sqrt(np.mean(errors**2))), 100 / (spread + TINY)
            gap = Gap(name, rms, float(abs(errors).max()), rms * to_percent, allowed * to_percent)
            if not allowed < rms < HOPELESS * allowed:
                break
        if not rms <= allowed + np.spacing(abs(true).max()):
            raise InputError(
                f"No portable copy of {name} is close enough: its gap from the model is {gap}. That is "
                f"{in_figures(rms / allowed)} times too much. Allow it with --gap {in_figures(1.2 * gap.percent)}"
                f"{', or use --exact, whose file holds the runs' * (not is_field)}."
            )
        if level is not None:
            part = part._replace(reaches=_reaches(one, space, axis, level, errors, loops))
        parts.append(part)
        gaps.append(gap)
    return Copy(space, tuple(parts)), gaps


def _error(model: Model) -> float:
    """The RMS error expected at new points, or a field's held-out one; or that on the runs, if none was held out."""
    found = model.diagnostics
    error = found.rms_error if model.is_field else found.expected_rms_error
    if error is not None:
        return float(error)
    runs = model.samples[found.has_good_value(len(model.samples))][:TESTED]
    return float(np.sqrt(np.nanmean((model.predictor.mean(runs.x) - runs.y) ** 2)))


def _reaches(
    model: Model,
    space: Space,
    axis: np.ndarray | None,
    level: float,
    errors: np.ndarray,
    loops: Loops,
) -> tuple[Part, ...]:
    """Networks for how far the interval reaches below and above the prediction, the copy's `errors` included.

    They are smooth, and so do not narrow at each run to give its place away.
    """
    score = float(student.quantile((1 + level) / 2))
    x, sides = examples_of(model, space, WITH_INTERVALS, is_tested=False, score=score)
    features, of_copy, reaches = np.asarray(features_of(space, x)), np.quantile(abs(errors), level, axis=0), []
    for side in sides:
        reach = np.hypot(side, of_copy) + TINY
        logs = np.log(np.maximum(reach, reach.max() * 1e-4))
        (part,) = attempts(features, logs - logs.max() - 1, axis, np.inf, ROUGHLY, loops)
        offsets, free = part.offsets + logs.max() + 1, np.full(len(part.offsets), np.inf)
        part = part._replace(offsets=offsets, is_log=True, floors=-free, ceilings=free)
        smooth = np.asarray(part(features))  # smoothing a logarithm narrows, so the mean is restored
        reaches.append(part._replace(offsets=offsets + np.log(reach.mean(axis=0) / smooth.mean(axis=0))))
    return tuple(reaches)
