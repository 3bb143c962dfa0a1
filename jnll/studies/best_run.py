"""The best runs so far, for `suggest` to improve on and for `campaign` to report; and any that may be better."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jnll.data.samples import Samples, places
from jnll.data.space import Space
from jnll.errors import warn
from jnll.gp.local import LocalProcess
from jnll.model.formula import Formula
from jnll.model.model import Model
from jnll.numerics.fronts import is_on_front
from jnll.studies.domain import Goal, is_inlier, utilities
from jnll.studies.region import AWAY_FROM_FAILURES, Region
from jnll.studies.suspects import ADVICE, unexplained


def are_feasible(
    samples: Samples,
    region: Region,
    rounding: float = 1e-9,  # of an input's size, by which a run may lie outside the bounds
) -> np.ndarray:
    """`(rows,)` whether each run lies within the bounds, and keeps the limits by its own outputs.

    With scenarios, so must all runs of the same design, and the model must expect that of the other scenarios.
    """
    space, scenarios = region.space, region.scenarios
    x, designs = samples.x, scenarios(samples.x)[:, 0]
    outputs = dict(zip(samples.targets, samples.y.reshape(len(x), -1).T, strict=True))
    slack = rounding * np.maximum(np.abs(space.lower), np.abs(space.upper))
    is_inside = (space.lower - slack <= designs) & (designs <= space.upper + slack)
    is_within = np.all(is_inside | ~space.applies(x), axis=1) & space.is_on_lists(designs)
    is_known = np.all([~np.isnan(outputs[name]) for limit in region.limits for name in limit.outputs], axis=0)
    given = region.keeping(lambda limit: limit.text != AWAY_FROM_FAILURES)
    holds = np.all(given.slacks(x, outputs) >= 0, axis=1)
    if scenarios:
        design_of = np.unique(designs, axis=0, return_inverse=True)[1]
        has_broken = np.isin(design_of, design_of[is_known & ~holds]) | has_crashed(samples, region, x)
        holds = ~has_broken & replace(given, caution=region.caution).allows(x)
    return is_within & is_known & holds


def has_crashed(samples: Samples, region: Region, x: np.ndarray) -> np.ndarray:
    """`(rows,)` whether a run of each design has failed, in any scenario."""
    designs, failed = (region.scenarios(one)[:, 0] for one in (x, x[:0] if samples.failed is None else samples.failed))
    return np.all(designs[:, None] == failed, axis=2).any(axis=1)


def unexplained_better_runs(model: Model, goal: Goal, region: Region, utility: float) -> np.ndarray:
    """The feasible runs that beat this utility though the model does not follow them, as rows of the goal's samples."""
    if region.scenarios:  # a run in an easy one beats any worst case
        return np.zeros(0, int)
    is_feasible = are_feasible(model.samples, region)[model.samples.has_output(goal.name)]
    return unexplained(goal.model, np.flatnonzero(is_feasible & (goal.sign * goal.model.samples.y > utility)))


def warn_of_better_runs(model: Model, goal: Goal, region: Region, utility: float) -> list[float]:
    """Name any `unexplained_better_runs` in a warning, and return their outputs."""
    rows = unexplained_better_runs(model, goal, region, utility)
    values = goal.model.samples.y[rows].tolist()
    if values:
        best, where = max(values) if goal.sign > 0 else min(values), places(goal.model.samples, rows)
        warn(f"{goal.name} reaches {best:.6g} in {where}, which the model does not follow. {ADVICE}")
    return values


def best_runs(model: Model, goals: Sequence[Goal], region: Region, among: np.ndarray | None = None) -> np.ndarray:
    """The rows in `model.samples` of the feasible runs that no other beats in every goal. There may be none.

    Outliers do not count. They are the best by the model, since with noise the best output is in part luck.
    `among` may mark the only rows that count.
    """
    if len(goals) == 1 and among is None:
        row = incumbent_and_local_goal(model, goals[0], region)[0]
        return np.array([] if row is None else [row], int)
    rows = np.flatnonzero(_is_eligible(model, goals, region) & (True if among is None else among))
    if not len(rows):
        return rows
    found = utilities(goals, model.samples.x[rows])
    best_first = np.argsort(-found[:, 0], stable=True)
    return rows[best_first[is_on_front(found[best_first]) if len(goals) > 1 else [0]]]


def incumbent_and_local_goal(model: Model, goal: Goal, region: Region) -> tuple[int | None, Goal]:
    """The row of the best feasible run, and the goal with the model that knows most about its surroundings.

    That is a local process. But the whole model stays where it has more to go on: gradients, cheap runs or noise.
    """
    own, space, recorded = goal.model, region.space, recorded_utilities(model, goal, region)
    if not len(rows := np.flatnonzero(recorded > -np.inf)):
        return None, goal
    if region.scenarios or not _suits_a_local_process(own, space):
        return int(rows[goal.utility(model.samples.x[rows]).argmax()]), goal
    runs, centre = own.samples[is_inlier(own)], model.samples.x[recorded.argmax()]
    local = LocalProcess.around(centre, runs.x, runs.y, goal.sign, own.space, own.predictor.chart)
    at_worst = goal.sign * local.predictive(model.samples.x[rows]).curve(-goal.sign)
    return int(rows[np.minimum(at_worst, recorded[rows]).argmax()]), goal._replace(model=own.replace(predictor=local))


def _suits_a_local_process(model: Model, space: Space) -> bool:
    """Whether a local process serves a search of this model's one output."""
    is_plain = not (model.space.discrete & model.space.free).any() and space.free.any()
    is_exact = model.diagnostics.q2 == 1 or isinstance(model.predictor, Formula)
    knows_more = model.samples.grad is not None or model.diagnostics.cheap_weight or repeats_differ(model)
    return bool(is_plain and not (knows_more or is_exact))


def recorded_utilities(model: Model, goal: Goal, region: Region) -> np.ndarray:
    """`(rows,)` each run's recorded output times the goal's sign, or -inf for one that is infeasible or an outlier.

    With scenarios, the model's worst case for the run's design stands in for that output.
    """
    samples = model.samples
    recorded = goal.utility(samples.x) if region.scenarios else goal.sign * np.asarray(samples.output(goal.name))
    return np.where(_is_eligible(model, [goal], region), recorded, -np.inf)


def repeats_differ(model: Model) -> bool:
    """Whether a repeat of a run is known to give another output. Noise that was only learned may be roughness."""
    found, stated = model.diagnostics.findings, model.samples.noise
    return bool((found is not None and found.repeat_deviation > 0) or (stated is not None and stated.any()))


def _is_eligible(model: Model, goals: Sequence[Goal], region: Region) -> np.ndarray:
    """`(rows,)` whether each run is feasible, and has an inlier for every output that the search speaks of."""
    is_eligible = are_feasible(model.samples, region)
    for name in {*(goal.name for goal in goals), *region.predictors}:
        has_output = model.samples.has_output(name)
        is_eligible &= has_output
        is_eligible[has_output] &= is_inlier(model[name])
    return is_eligible


class Gain(NamedTuple):
    """Of the best run in one output, over the design with which the search began."""

    target: str
    start: float
    best: float
    was_feasible: bool  # the starting design
    run: str  # the best one's name, such as "run 14"
    origin: str  # the starting design in words, such as "the start, run 1"


def gains(
    model: Model,
    goals: Sequence[Goal],
    region: Region,
    best: np.ndarray,
    start: np.ndarray | None,
    rounding: float = 0.01,  # of an input's range, by which a template's format may move the centre of the box
) -> list[Gain]:
    """For each goal, the gain of the best of these rows. There are none without a `start` `(n,)`, or if it failed."""
    samples, space, found = model.samples, region.space, []
    if (
        start is None
        or region.scenarios
        or not (is_start := np.isclose(samples.x, start, rtol=1e-9, atol=0).all(axis=1)).any()
    ):
        return []
    first = is_start.argmax(keepdims=True)
    is_centre = np.allclose(space.unit(start), space.unit(space.inputs(space.free / 2)), atol=rounding)
    origin = f"{'the centre of the box' if is_centre else 'the start'}, {places(samples, first)}"
    was_feasible = are_feasible(samples[first], region).item()
    for goal in goals:
        y = np.asarray(samples.output(goal.name))
        if not np.isnan(y[first]):
            winner = best[[np.argmax(goal.sign * y[best])]]
            found.append(
                Gain(goal.name, y[first].item(), y[winner].item(), was_feasible, places(samples, winner), origin)
            )
    return found
