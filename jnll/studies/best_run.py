"""The best runs so far, for `suggest` to improve on and for `campaign` to report; and any that may be better."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jnll.data.samples import Samples, places
from jnll.model.model import Model
from jnll.numerics.fronts import is_on_front
from jnll.studies.domain import Goal, worths
from jnll.studies.region import AWAY_FROM_FAILURES, Region
from jnll.studies.suspects import ADVICE, unexplained

FIRST_LINE = 2  # of a table, below its header
ROUNDING = 1e-9  # of an input's size, by which a run may lie outside the bounds


def are_feasible(samples: Samples, region: Region) -> np.ndarray:
    """`(rows,)` whether each run lies within the bounds, and keeps the limits by its own outputs."""
    x = samples.x
    outputs = dict(zip(samples.targets, samples.y.reshape(len(x), -1).T, strict=True))
    slack = ROUNDING * np.maximum(np.abs(region.space.lower), np.abs(region.space.upper))
    is_inside = (region.space.lower - slack <= x) & (x <= region.space.upper + slack)
    is_within = np.all(is_inside | ~region.space.applies(x), axis=1)
    is_known = np.all([~np.isnan(outputs[name]) for limit in region.limits for name in limit.outputs], axis=0)
    given = region.keeping(lambda limit: limit.text != AWAY_FROM_FAILURES)
    return is_within & is_known & np.all(given.slacks(x, outputs) >= 0, axis=1)


def unexplained_leads(model: Model, goal: Goal, region: Region, worth: float) -> np.ndarray:
    """The feasible runs that beat this worth though the model does not follow them, as rows of the goal's samples."""
    is_feasible = are_feasible(model.samples, region)[_has_output(model, goal.model.targets[0])]
    return unexplained(goal.model, np.flatnonzero(is_feasible & (goal.sign * goal.model.samples.y > worth)))


def lead_in_words(goal: Goal, rows: np.ndarray) -> str:
    samples = goal.model.samples
    best = goal.sign * np.max(goal.sign * samples.y[rows])
    return f"{samples.target} reaches {best:.6g} in {places(samples, rows)}, which the model does not follow. {ADVICE}"


def best_runs(model: Model, goals: Sequence[Goal], region: Region) -> np.ndarray:
    """The rows in `model.samples` of the feasible runs that no other beats in every goal. There may be none.

    Outliers do not count. They are the best by the model, since with noise the best output is in part luck.
    """
    x, is_feasible = model.samples.x, are_feasible(model.samples, region)
    for name in {*(goal.model.targets[0] for goal in goals), *region.predictors}:
        has_output = _has_output(model, name)
        is_feasible &= has_output
        is_feasible[has_output] &= model[name].diagnostics.has_good_value(int(has_output.sum()))
    rows = np.flatnonzero(is_feasible)
    if not len(rows):
        return rows
    found = worths(goals, x[rows])
    best_first = np.argsort(-found[:, 0], stable=True)
    return rows[best_first[:1] if len(goals) == 1 else best_first[is_on_front(found[best_first])]]


class Gain(NamedTuple):
    """Of the best run over the first, which is the starting design."""

    target: str
    start: float
    best: float
    was_feasible: bool


def gains(model: Model, goals: Sequence[Goal], region: Region, best: np.ndarray) -> list[Gain]:
    """For each goal, by the best of these rows."""
    samples, found = model.samples, []
    if samples.lines is not None and samples.lines[0] > FIRST_LINE and samples.failed is not None:
        return []  # the first run failed
    for goal in goals:
        y = np.asarray(samples.output(name := goal.model.targets[0]))
        if not np.isnan(y[0]):
            value = goal.sign * np.max(goal.sign * y[best])
            found.append(Gain(name, float(y[0]), float(value), bool(are_feasible(samples[:1], region)[0])))
    return found


def _has_output(model: Model, name: str) -> np.ndarray:
    return ~np.isnan(model.samples.y.reshape(len(model.samples), -1)[:, model.targets.index(name)])
