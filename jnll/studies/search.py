"""Searching a region: for a model's best designs, or for any design at all."""

from dataclasses import dataclass, field

import numpy as np

from jnll.data.space import Space
from jnll.errors import InputError
from jnll.studies.domain import Goal
from jnll.studies.local_search import descended
from jnll.studies.region import Region

SCREENED = 2048  # points, the best of which start the local searches
OFF_A_TIE = 1e-6  # in widths of the box


def local_optima(
    region: Region, seed: int, goal: Goal | None = None, starts: int = 8, also_from: np.ndarray | None = None
) -> np.ndarray:
    """Valid designs, the best first, and those that break the limits last. With no goal, any others are alike."""
    unit = region.even_points(SCREENED, seed)
    if goal is not None:
        unit = np.vstack([unit, region.space.unit(goal.model.samples.x[:SCREENED])])
    screened = region.designs(unit)
    utility = np.zeros(len(screened)) if goal is None else goal.utility(screened)
    search = _Search(region, goal, utility.max(), np.ptp(utility) or 1.0)
    best = search.ranked(screened, (search.best - utility) / search.spread)[:starts]
    best = best if also_from is None else np.vstack([best, also_from])
    return search.ranked(np.array([search.polished(start) for start in best]))


def is_feasible(region: Region, seed: int, starts: int = 3) -> bool:
    """Whether a search finds any design within the limits."""
    if not region.limits:
        return True
    screened = region.designs(region.even_points(SCREENED, seed))
    if np.any(region.allows(screened) & (region.space.off_ties(screened) <= OFF_A_TIE)):
        return True
    return region.allows(local_optima(region, seed, starts=starts)[:1]).item()


def require_feasible(region: Region, seed: int) -> None:
    if not is_feasible(region, seed):
        raise infeasible(region, seed)


def infeasible(region: Region, seed: int) -> InputError:
    """The error that names the fewest limits that cannot be kept together."""
    for dropped in region.limits:
        rest = region.keeping(dropped.__ne__)
        if not is_feasible(rest, seed):
            region = rest
    texts = dict.fromkeys(limit.text for limit in region.limits)
    judge = "By the model, no" if region.predictors else "No"
    return InputError(f"{judge} design within the bounds meets {' together with '.join(map(repr, texts))}.")


@dataclass(frozen=True)
class _Search:
    """The cost is 0 at the best of the screened points, and 1 at the worst."""

    region: Region
    goal: Goal | None
    best: float
    spread: float
    descents: dict[bytes, np.ndarray] = field(default_factory=dict)  # by their starts, since searches meet

    def costs(self, x: np.ndarray) -> np.ndarray:
        return np.zeros(len(x)) if self.goal is None else (self.best - self.goal.utility(x)) / self.spread

    def ranked(self, x: np.ndarray, costs: np.ndarray | None = None) -> np.ndarray:
        costs = self.costs(x) if costs is None else costs
        return x[np.lexsort([costs, self.region.excess(x), self.region.space.off_ties(x) > OFF_A_TIE])]

    def polished(
        self,
        x: np.ndarray,
        most_rounds: int = 20,  # of changing one discrete input
        followed: int = 3,  # of those changes in a round, for which the other inputs are searched again
    ) -> np.ndarray:
        """Whole and listed inputs first move freely. Then one discrete input at a time changes, while that helps."""
        space = self.region.space
        if space.integers or space.lists:
            relaxed = descended(self._cost_and_gradient, self.region, x, held=space.categorical)
            x = self._better(x, space.inputs(space.unit(relaxed)))
        for _ in range(most_rounds):
            x = self._better(x, self._descended(x))
            changed = _neighbours(space, x)
            if self.region.limits and len(changed):  # the other inputs may have to follow, to keep the limits
                promising = changed[np.argsort(self.region.excess(changed) + self.costs(changed))[:followed]]
                changed = np.vstack([changed, *map(self._descended, promising)])
            best = self._better(x, *changed)
            if np.array_equal(best[space.discrete], x[space.discrete]):
                return best
            x = best
        return x

    def _better(self, *designs: np.ndarray) -> np.ndarray:
        return designs[0] if len(designs) == 1 else self.ranked(np.array(designs))[0]

    def _descended(
        self,
        x: np.ndarray,
        digits: int = 3,  # searches whose starts agree to so many, in the unit cube, end alike
    ) -> np.ndarray:
        """The nearest local optimum in the continuous inputs."""
        space = self.region.space
        key = space.unit(x).round(digits).tobytes()
        if key not in self.descents:
            self.descents[key] = descended(self._cost_and_gradient, self.region, x, held=space.discrete)
        return self.descents[key]

    def _cost_and_gradient(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        return (0.0, np.zeros_like(x)) if self.goal is None else self.goal.cost(x, self.best, self.spread)


def _neighbours(space: Space, x: np.ndarray) -> np.ndarray:
    """The designs that differ from this one in one category, or by one step of a whole or a listed input."""
    found = []
    for j in np.flatnonzero(space.discrete & space.free).tolist():
        values = x[j] + np.array([-1, 1]) if space.whole[j] else space.choices(j)
        if space.listed[j]:
            values = np.append(values[values < x[j]][-1:], values[values > x[j]][:1])
        values = values[(values != x[j]) & (space.lower[j] <= values) & (values <= space.upper[j])]
        found += [np.where(np.arange(len(x)) == j, value, x) for value in values]
    return space.onto_ties(np.array(found).reshape(-1, len(x)), held=space.discrete)
