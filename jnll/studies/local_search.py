"""From one design to the nearest local optimum, by SciPy's gradient methods."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.optimize

from jnll.data.space import Space
from jnll.numerics.arrays import TINY
from jnll.studies.region import EQUAL, Region

STEP = 1e-6  # of finite differences through a limit's formula, in the unit cube
CAUTIOUS_STEP = 1e-4  # and through the model's error, which has fewer digits
TOLERANCE = 1e-12  # of the cost, which varies by 1 over the space
CONSTRAINED_TOLERANCE = 1e-9  # predictions are rounded at about this, and SLSQP would go on until it ran out of steps
MOST_ITERATIONS = 60  # of SLSQP
CAUTIOUS_STOP = (1e-5, 15)  # those two, where the model's error counts
MOST_EVALUATIONS = 200  # of L-BFGS-B

Cost = Callable[[np.ndarray], tuple[float, np.ndarray]]  # at one design, with its gradient


def descended(cost: Cost, region: Region, start: np.ndarray, held: np.ndarray) -> np.ndarray:
    """The nearest design of least cost within the region, with the held inputs as they start."""
    problem = _Problem(cost, region, start, region.space.free & ~held)
    if not problem.is_moving.any():
        return start
    if constraints := problem.constraints():
        cost_at = _until_idle(problem)
        tolerance, iterations = CAUTIOUS_STOP if region.caution else (CONSTRAINED_TOLERANCE, MOST_ITERATIONS)
        settings = {"constraints": constraints, "tol": tolerance, "options": {"maxiter": iterations}}
    else:
        cost_at = problem.cost_at
        settings = {"tol": TOLERANCE, "options": {"maxfun": MOST_EVALUATIONS}}
    first = problem.box.unit(start)[problem.is_moving]
    try:
        end = scipy.optimize.minimize(cost_at, first, jac=True, bounds=[(0, 1)] * len(first), **settings).x
    except _Idle as idle:
        (end,) = idle.args
    return region.space.onto_ties(problem.designs(np.nan_to_num(end).clip(0, 1)), held=held)


class _Idle(Exception):
    """Ends a search at a point. Older SciPy has no other way to stop SLSQP."""


def _until_idle(
    problem: "_Problem",
    patience: int = 8,  # evaluations in a row at nearly one point
    least_step: float = 1e-5,  # in the unit cube
    tries: int = 25,  # evaluations in a row that come no nearer to keeping the limits
    least_gain: float = 0.01,  # of the excess over those
) -> Cost:
    """The problem's cost, which raises `_Idle` once SLSQP gets nowhere.

    That is so if it only chases the predictions' rounding at a feasible point, or finds no way to any such point.
    """
    recent: deque[np.ndarray] = deque(maxlen=patience)
    nearest, least_excess, fruitless = problem.start, np.inf, 0

    def watched(unit: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal nearest, least_excess, fruitless
        recent.append(unit.copy())
        excess, fruitless = problem.excess(unit), fruitless + 1
        if excess <= (1 - least_gain) * least_excess:
            nearest, least_excess, fruitless = recent[-1], excess, 0
        if excess == 0 and len(recent) == patience and np.ptp(recent, axis=0).max() < least_step:
            raise _Idle(recent[-1])
        if least_excess > STEP and fruitless > tries:
            raise _Idle(nearest)
        return problem.cost_at(unit)

    return watched


@dataclass(frozen=True)
class _Problem:
    """A cost within a region, seen in the unit cube of the inputs that move."""

    cost: Cost
    region: Region
    start: np.ndarray
    is_moving: np.ndarray

    @cached_property
    def box(self) -> Space:
        space = self.region.space
        lower, upper = (np.where(self.is_moving, side, self.start) for side in (space.lower, space.upper))
        return Space.box(lower, upper, space.logged)

    def designs(self, unit: np.ndarray) -> np.ndarray:
        whole = np.zeros((*unit.shape[:-1], len(self.start)))
        whole[..., self.is_moving] = unit
        return np.asarray(self.box.relaxed(whole))

    def cost_at(self, unit: np.ndarray) -> tuple[float, np.ndarray]:
        x = self.designs(unit)
        cost, gradient = self.cost(x)
        return cost, (gradient * self.box.stretch(x))[self.is_moving]

    def constraints(
        self,
        margin: float = 1e-7,  # the slack that a search leaves, so that it ends on the right side of a limit
    ) -> list[dict]:
        """The limits and the ties, in SciPy's form."""

        def constraint(kind: str, rows: np.ndarray, inside: float) -> dict:
            return {
                "type": kind,
                "fun": lambda u: self.slacks(*u)[0][rows] - inside,
                "jac": lambda u: self.slacks(*u)[1][rows],
            }

        is_equality = self._is_equality
        in_first_scenario = np.arange(len(is_equality)) < len(self.region.limits)  # an equality is the same in all
        kinds = (
            ("ineq", ~is_equality, 2 * CAUTIOUS_STOP[0] if self.region.caution else margin),
            ("eq", is_equality & in_first_scenario, 0.0),
        )
        return [constraint(*kind) for kind in kinds if kind[1].any()] + self._ties()

    def excess(self, unit: np.ndarray) -> float:
        """As `Region.excess`."""
        differences = self.slacks(*unit)[0]
        return np.maximum(np.where(self._is_equality, abs(differences) - EQUAL, -differences), 0).sum()

    @cached_property
    def slacks(self) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        """`_slacks`, which remembers its last point, since SciPy asks for the slacks and their Jacobian apart."""
        return lru_cache(maxsize=1)(self._slacks)

    @cached_property
    def _is_equality(self) -> np.ndarray:
        return np.tile(self.region.is_equality, len(self.region.scenarios.values))

    def _slacks(self, *point: float) -> tuple[np.ndarray, np.ndarray]:
        """In all scenarios, with their Jacobian. Unless their errors count, outputs are linearised, to save time."""
        region, unit = self.region, np.array(point)
        step = CAUTIOUS_STEP if region.caution else STEP
        steps = np.where(unit < 1 / 2, step, -step)
        x = region.scenarios(self.designs(np.vstack([unit, unit + np.diag(steps)])))
        outputs = None if region.caution else {name: self._linearised(name, x) for name in region.predictors}
        slacks = region.pointwise.differences(x.reshape(-1, x.shape[-1]), outputs).reshape(len(x), -1)
        return slacks[0], (slacks[1:] - slacks[0]).T / steps

    def _linearised(self, name: str, x: np.ndarray) -> np.ndarray:
        """`(points × scenarios,)` from `(points, scenarios, n)`, about the first point."""
        value, gradient = self.region.predictors[name].mean_and_gradient(x[0])
        return np.ravel(value + np.sum((x - x[0]) * gradient, axis=-1))

    def _ties(self) -> list[dict]:
        space = self.region.space
        is_affected = space.ties[:, self.is_moving].any(axis=1)
        lengths = np.abs(space.ties[is_affected]) @ (space.upper - space.lower) + TINY
        ties = space.ties[is_affected] / lengths[:, None]
        totals = space.totals[is_affected] / lengths

        def gaps(unit: np.ndarray) -> np.ndarray:
            return ties @ self.designs(unit) - totals

        def jacobian(unit: np.ndarray) -> np.ndarray:
            return (ties * self.box.stretch(self.designs(unit)))[:, self.is_moving]

        return [{"type": "eq", "fun": gaps, "jac": jacobian}] if is_affected.any() else []
