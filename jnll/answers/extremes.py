"""The lowest and highest output within the bounds."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from jnll.answers.domain import space_of
from jnll.data.space import Fixed, Space, even_points
from jnll.errors import InputError
from jnll.model.model import Model

__all__ = ["maximize", "minimize"]

SCOUTS, CLIMBS = 2048, 8


class Optimum(NamedTuple):
    x: np.ndarray  # (n,)
    value: float
    interval: tuple[float, float] | None  # None for a model without intervals


def minimize(model: Model, *, fixed: Fixed = None, level: float = 0.9, seed: int = 0) -> Optimum:
    """The inputs `x (n,)` within the bounds where the model is lowest, its `value`, and the `interval` there.

    `fixed` maps names or indices of inputs to the values that they must keep.

    >>> import jnll
    >>> bowl = jnll.problems.Problem(lambda x: (x[0] + x[1] - 3) ** 2, [0, 0], [1, 1])
    >>> model = jnll.fit(bowl.sample(30), method=jnll.ActiveSubspace(), bounds=(0, 1))
    >>> minimize(model, fixed={"x1": 0.5}).x
    array([0.5, 1. ])
    """
    return _optimum(model, -1, fixed, level, seed)


def maximize(model: Model, *, fixed: Fixed = None, level: float = 0.9, seed: int = 0) -> Optimum:
    """As `minimize`, for the highest output.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] - x[1], [0, 0], [1, 1])
    >>> maximize(jnll.fit(ramp.sample(30), method=jnll.ActiveSubspace(), bounds=(0, 1))).x
    array([1., 0.])
    """
    return _optimum(model, 1, fixed, level, seed)


def _optimum(model: Model, sign: int, fixed: Fixed, level: float, seed: int) -> Optimum:
    space = space_of(model, fixed)
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.9, not {level!r}.")
    x = space.inputs(summits(model, space, sign, seed)[0])
    try:
        lower, upper = model.predict_interval(x, level)
    except InputError:
        return Optimum(x, float(model.predict(x)), None)
    return Optimum(x, float(model.predict(x)), (float(lower), float(upper)))


def summits(model: Model, space: Space, sign: int, seed: int) -> np.ndarray:
    """Local maxima of `sign × f` in unit coordinates, best first, climbed to from the best of many points."""
    scouts = np.vstack([even_points(SCOUTS, len(space.free), seed), space.unit(model.samples.x[:SCOUTS]).clip(0, 1)])
    heights = sign * model.predict(space.inputs(scouts))
    top, scale = heights.max(), np.ptp(heights) or 1.0

    box, lengths = (
        space.box(space.lower, space.upper, space.logged),
        abs(space.ties) @ (space.upper - space.lower) + 1e-300,
    )

    def depth(unit: np.ndarray) -> tuple[float, np.ndarray]:
        x = box.inputs(unit)  # a step may leave the ties, so without the warning of `predict`
        return (top - sign * model.link(model.transform(x))) / scale, -sign * model.gradient(x) * box.stretch(x) / scale

    ties = {
        "type": "eq",
        "fun": lambda unit: (space.ties @ box.inputs(unit) - space.totals) / lengths,
        "jac": lambda unit: space.ties * box.stretch(box.inputs(unit)) / lengths[:, None],
    }
    settings = {"constraints": ties, "options": {"maxiter": 100}} if len(space.ties) else {"options": {"maxfun": 200}}
    starts = space.unit(space.inputs(scouts[np.argsort(-heights)[:CLIMBS]]))
    climbs = [
        scipy.optimize.minimize(depth, start, jac=True, bounds=[(0, 1)] * len(start), tol=1e-12, **settings)
        for start in starts
    ]
    return np.array([climb.x for climb in sorted(climbs, key=lambda climb: climb.fun)])
