"""The best runs so far, for `suggest` to improve on and for `campaign` to report."""

from collections.abc import Sequence

import numpy as np

from jnll.model.model import Model
from jnll.numerics.fronts import is_on_front
from jnll.studies.domain import Goal, worths
from jnll.studies.region import AWAY_FROM_FAILURES, Region

ROUNDING = 1e-9  # of an input's size, by which a run may lie outside the bounds


def best_runs(model: Model, goals: Sequence[Goal], region: Region) -> np.ndarray:
    """The rows in `model.samples` of the feasible runs that no other beats in every goal. There may be none.

    A run is feasible if it lies within the bounds, is no outlier, and keeps the limits by its own outputs.
    The best of those are the best by the model, since with noise the best output is in part luck.
    """
    x = model.samples.x
    outputs = dict(zip(model.targets, model.samples.y.reshape(len(x), -1).T, strict=True))
    slack = ROUNDING * np.maximum(np.abs(region.space.lower), np.abs(region.space.upper))
    is_feasible = np.all((region.space.lower - slack <= x) & (x <= region.space.upper + slack), axis=1)
    for name in {*(goal.model.targets[0] for goal in goals), *region.predictors}:
        has_output = ~np.isnan(outputs[name])
        is_feasible &= has_output
        is_feasible[has_output] &= model[name].diagnostics.has_good_value(int(has_output.sum()))
    given = region.keeping(lambda limit: limit.text != AWAY_FROM_FAILURES)
    rows = np.flatnonzero(is_feasible & np.all(given.slacks(x, outputs) >= 0, axis=1))
    if not len(rows):
        return rows
    found = worths(goals, x[rows])
    best_first = np.argsort(-found[:, 0], stable=True)
    return rows[best_first[:1] if len(goals) == 1 else best_first[is_on_front(found[best_first])]]
