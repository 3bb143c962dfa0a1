"""The lowest and highest output within the bounds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jnll.data.distributions import Given
from jnll.data.space import Fixed
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_level
from jnll.expressions.limits import GivenLimits
from jnll.model.model import Model
from jnll.progress import counts_points
from jnll.studies.best_run import warn_of_better_runs
from jnll.studies.domain import one_output_of
from jnll.studies.region import Region
from jnll.studies.scenarios import Over
from jnll.studies.search import infeasible, local_optima
from jnll.studies.specification import Specification
from jnll.studies.uncertainty.reliable import Offsets, holding


class Optimum(NamedTuple):
    x: np.ndarray  # (n,)
    value: float
    interval: tuple[float, float] | None  # None for a model without intervals


@counts_points("Searching")
def minimize(
    model: Model,
    *,
    target: str | None = None,
    subject_to: GivenLimits = None,
    fixed: Fixed = None,
    over: Over = None,
    reliability: float | None = None,
    scatter: Uncertain | Mapping[str, Given] | None = None,
    level: float = 0.9,
    seed: int = 0,
) -> Optimum:
    """The inputs `x (n,)` within the bounds where the model is lowest, its `value`, and the `interval` there.

    If a run that the model does not follow is lower still, a warning names it, and the interval reaches it.

    Args:
        target: the output, if the model has several; or an expression, such as `"abs(max(sag) - 8)"`.
        subject_to: limits on inputs and outputs, such as `["sag <= 20", "wall + span <= 50"]`. A JAX function of
            one point may stand for a limit: it is at most 0 where the point is allowed.
        fixed: maps names or indices of inputs to the values that they must keep.
        over: maps inputs that the designer cannot choose to a range `(low, high)`, or to a list of values. The
            objective and the limits then count in their worst case, and `x` has the values that are critical.
        reliability: the probability with which a real run must keep all limits, given the model's own error and any
            scatter. With a limit on an output it is 0.95 by default; if no design has that, a warning comes with the
            likeliest. With 0, or without intervals, the prediction may sit right on a limit.
        scatter: what is added to some inputs when the design is made, as for `Uncertain`, such as
            `{"wall": "normal(mean=0, std=0.05)"}`. A tolerance may be in per cent, as `"uniform(-5%, 5%)"`. The
            objective is then its mean over that scatter.

    >>> import jnll
    >>> bowl = jnll.problems.Problem(lambda x: (x[0] + x[1] - 3) ** 2, [0, 0], [1, 1])
    >>> model = jnll.fit(bowl.sample(30), method=jnll.ActiveSubspace(), bounds=(0, 1))
    >>> minimize(model, fixed={"x1": 0.5}).x
    array([0.5, 1. ])
    """
    return _optimum(model, target, -1, subject_to, fixed, over, reliability, scatter, level, seed)


@counts_points("Searching")
def maximize(
    model: Model,
    *,
    target: str | None = None,
    subject_to: GivenLimits = None,
    fixed: Fixed = None,
    over: Over = None,
    reliability: float | None = None,
    scatter: Uncertain | Mapping[str, Given] | None = None,
    level: float = 0.9,
    seed: int = 0,
) -> Optimum:
    """As `minimize`, for the highest output.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] - x[1], [0, 0], [1, 1])
    >>> maximize(jnll.fit(ramp.sample(30), method=jnll.ActiveSubspace(), bounds=(0, 1))).x
    array([1., 0.])
    """
    return _optimum(model, target, 1, subject_to, fixed, over, reliability, scatter, level, seed)


def _optimum(
    model: Model,
    target: str | None,
    sign: int,
    subject_to: GivenLimits,
    fixed: Fixed,
    over: Over,
    reliability: float | None,
    scatter: Uncertain | Mapping[str, Given] | None,
    level: float,
    seed: int,
    cautious_starts: int = 3,  # of a search that needs the model's error at each step, which is slower
) -> Optimum:
    """The optimum for `minimize`, with the sign -1, or for `maximize`, with 1."""
    require_level(level)
    aim = one_output_of(model, target).targets[0]
    asked = Specification.of(model, aim if sign < 0 else None, aim if sign > 0 else None, subject_to, fixed, over)
    offsets = None if scatter is None else Offsets.of(asked.model, scatter)
    if offsets is not None and offsets.placement[:, asked.region.scenarios.columns].any():
        raise InputError("An input cannot be in both scatter and over.")

    def best_design(own: Specification) -> np.ndarray:
        (goal,), region = own.goals, own.region
        if offsets is not None:
            goal = goal._replace(model=goal.model.replace(predictor=offsets.averaging(goal.model.predictor)))
        nominal = local_optima(region, seed, goal)[:1]
        if not region.allows(nominal):
            raise infeasible(region, seed)

        def search(part: Region) -> np.ndarray:
            return nominal if part is region else local_optima(part, seed, goal, cautious_starts, nominal)[:1]

        return holding(own.model, region, offsets, reliability, search)

    (x,) = asked.at_worst(asked.searched(best_design))
    model, (goal,), region = asked
    objective = goal.pointwise.model
    value = float(objective.predict(x))
    try:
        ends = [float(end) for end in objective.predict_interval(x, level)]
    except InputError:  # the model has no intervals, or none at this level
        ends = []
    better = warn_of_better_runs(model, goal, region, sign * value)
    return Optimum(region.space.shown(x), value, (min(ends + better), max(ends + better)) if ends else None)
