"""The lowest and highest output within the bounds."""

from typing import NamedTuple

import numpy as np

from jnll.data.categories import labelled
from jnll.data.space import Fixed
from jnll.errors import InputError, require_level
from jnll.model.model import Model
from jnll.studies.domain import Goal, one_output_of
from jnll.studies.limits import GivenLimits
from jnll.studies.region import Region
from jnll.studies.search import infeasible, local_optima

__all__ = ["maximize", "minimize"]


class Optimum(NamedTuple):
    x: np.ndarray  # (n,)
    value: float
    interval: tuple[float, float] | None  # None for a model without intervals


def minimize(
    model: Model,
    *,
    target: str | None = None,
    subject_to: GivenLimits = None,
    fixed: Fixed = None,
    level: float = 0.9,
    seed: int = 0,
) -> Optimum:
    """The inputs `x (n,)` within the bounds where the model is lowest, its `value`, and the `interval` there.

    Args:
        target: the output, if the model has several.
        subject_to: limits on inputs and outputs, such as `["sag <= 20", "wall + span <= 50"]`. A JAX function of
            one point may stand for a limit: it is at most 0 where the point is allowed.
        fixed: maps names or indices of inputs to the values that they must keep.

    >>> import jnll
    >>> bowl = jnll.problems.Problem(lambda x: (x[0] + x[1] - 3) ** 2, [0, 0], [1, 1])
    >>> model = jnll.fit(bowl.sample(30), method=jnll.ActiveSubspace(), bounds=(0, 1))
    >>> minimize(model, fixed={"x1": 0.5}).x
    array([0.5, 1. ])
    """
    return _optimum(model, -1, target, subject_to, fixed, level, seed)


def maximize(
    model: Model,
    *,
    target: str | None = None,
    subject_to: GivenLimits = None,
    fixed: Fixed = None,
    level: float = 0.9,
    seed: int = 0,
) -> Optimum:
    """As `minimize`, for the highest output.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] - x[1], [0, 0], [1, 1])
    >>> maximize(jnll.fit(ramp.sample(30), method=jnll.ActiveSubspace(), bounds=(0, 1))).x
    array([1., 0.])
    """
    return _optimum(model, 1, target, subject_to, fixed, level, seed)


def _optimum(
    model: Model, sign: int, target: str | None, subject_to: GivenLimits, fixed: Fixed, level: float, seed: int
) -> Optimum:
    objective = one_output_of(model, target)
    region = Region.of(model, fixed, subject_to)
    require_level(level)
    x = local_optima(region, seed, Goal(objective, sign))[0]
    if region.excess(x[None]).any():
        raise infeasible(region, seed)
    try:
        lower, upper = objective.predict_interval(x, level)
        interval = float(lower), float(upper)
    except InputError:  # the model has no intervals, or none at this level
        interval = None
    return Optimum(labelled(x, region.space.levels), float(objective.predict(x)), interval)
