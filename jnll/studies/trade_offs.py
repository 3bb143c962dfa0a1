"""`pareto`: what does each gain cost?"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jnll.data.space import Fixed
from jnll.errors import InputError, require_count
from jnll.expressions.limits import GivenLimits, Limit
from jnll.model.model import Model
from jnll.numerics.fronts import is_on_front, spread_out, times_beaten
from jnll.progress import counts_points
from jnll.studies.best_run import warn_of_better_runs
from jnll.studies.domain import Aim, Goal, utilities
from jnll.studies.local_search import descended
from jnll.studies.region import Region
from jnll.studies.scenarios import Over
from jnll.studies.search import OFF_A_TIE, infeasible, local_optima
from jnll.studies.specification import Specification
from jnll.studies.spreading import without_copies
from jnll.studies.uncertainty.reliable import holding

POPULATION = 256


class Front(NamedTuple):
    x: np.ndarray  # (count, n)
    y: np.ndarray  # (count, objectives)


@counts_points("Searching")
def pareto(
    model: Model,
    *,
    minimize: Aim = None,
    maximize: Aim = None,
    subject_to: GivenLimits = None,
    fixed: Fixed = None,
    over: Over = None,
    reliability: float | None = None,
    count: int = 50,
    seed: int = 0,
) -> Front:
    """Designs `x (count, n)` that no other beats in every objective, and their predictions `y (count, objectives)`.

    They are spread over the front, with the best in the first objective first. The columns of `y` follow `minimize` and
    then `maximize`, in the outputs' units. There are fewer designs if the front has no more.

    Args:
        minimize, maximize: outputs or expressions, two or more in all.
        subject_to, fixed, over, reliability: as for `jnll.minimize`.

    >>> import jnll
    >>> x = jnll.design({"wall": (1, 2), "rib": (0, 1)}, count=12)
    >>> model = jnll.fit(x, np.column_stack([x[:, 0] + x[:, 1], 3 - x[:, 0]]), targets=["mass", "sag"], bounds=(1, 2))
    >>> pareto(model, minimize=["mass", "sag"], count=3).y.round(1)
    array([[2. , 2. ],
           [2.5, 1.5],
           [3. , 1. ]])
    """
    require_count("count", count, most=1000)
    asked = Specification.of(model, minimize, maximize, subject_to, fixed, over)
    if len(asked.goals) < 2:
        raise InputError("A trade-off needs two outputs or more in minimize and maximize. For one, use jnll.minimize.")

    def front(own: Specification) -> np.ndarray:
        search = FrontSearch(own.goals, own.region, np.random.default_rng(seed), max(POPULATION, 2 * count))
        population = search.population(seed)
        if not len(search.front_of(population)):
            raise infeasible(own.region, seed)

        def front_within(part: Region) -> np.ndarray:
            within = replace(search, region=part)
            found = within.refined(np.vstack([population, within.anchors(seed)]) if part.caution else population, count)
            return found if len(found) else population[:1]

        x = holding(own.model, own.region, None, reliability, front_within)
        return x[spread_out(utilities(own.goals, x), count)]

    x = asked.at_worst(asked.searched(front))
    model, goals, region = asked.over(asked.region.scenarios.finely)
    found = utilities(goals, x)
    for goal, best in zip(goals, found.max(axis=0), strict=True):
        warn_of_better_runs(model, goal, region, best)
    order = np.argsort(-found[:, 0])
    return Front(region.space.shown(x[order]), found[order] * [goal.sign for goal in goals])


@dataclass(frozen=True)
class FrontSearch:
    """Differential evolution finds the front's pieces and their labels, and gradients take designs right onto it."""

    goals: Sequence[Goal]
    region: Region
    rng: np.random.Generator
    size: int = POPULATION

    def anchors(
        self,
        seed: int,
        starts: int = 2,  # of each search
    ) -> np.ndarray:
        """Each objective's own optima."""
        return np.vstack([local_optima(self.region, seed, goal, starts) for goal in self.goals])

    def population(self, seed: int) -> np.ndarray:
        """Designs near the front, evolved from each objective's optima, even points and the runs."""
        region = self.region
        unit = np.vstack([region.even_points(self.size, seed), region.space.unit(self.goals[0].model.samples.x)])
        return self.evolved(np.vstack([self.anchors(seed), region.designs(unit[: 2 * self.size])]))

    def evolved(
        self,
        x: np.ndarray,
        generations: int = 20,  # between two polishings
    ) -> np.ndarray:
        found, excess = self._judged(x)
        for _ in range(generations):
            children = self._children(x)
            of_children = self._judged(children)
            x, firsts = np.unique(np.vstack([x, children]), axis=0, return_index=True)
            found, excess = (np.concatenate(pair)[firsts] for pair in zip((found, excess), of_children, strict=True))
            kept = self._fittest(found, excess)
            x, found, excess = x[kept], found[kept], excess[kept]
        return x

    def refined(
        self,
        x: np.ndarray,
        count: int,
        first_polished: int = 10,  # designs, which then guide the evolution
    ) -> np.ndarray:
        """The front, with at least `count` designs if it has so many, from a population that lies near it."""
        if not len(self.front_of(x)):
            return x[:0]
        x = self.evolved(np.vstack([self.polished(x, first_polished), x]))
        polished = self.front_of(self.polished(x, count))
        return polished if len(polished) == count else self.front_of(np.vstack([polished, x]))

    @property
    def _deviations(self) -> np.ndarray:
        """Of each objective over the runs, or 1 if it is constant."""
        return np.array([goal.model.samples.y.std() or 1 for goal in self.goals])

    def front_of(
        self,
        x: np.ndarray,
        steepest: float = 1e4,  # a design that gains less in one objective than the others' loss over this is beaten
    ) -> np.ndarray:
        x = without_copies(x)
        found, excess = self._judged(x)
        x, found = x[excess == 0], found[excess == 0]
        scaled = found / self._deviations
        return x[is_on_front(scaled + scaled.sum(axis=1, keepdims=True) / steepest)]

    def polished(
        self,
        x: np.ndarray,
        count: int,
        least_spread: float = 1e-6,  # of an objective on the front, in its standard deviations, as it is a divisor
        leeway: float = 1e-6,  # of an objective's spread, which polishing may give up
        rounds: int = 4,  # for designs that break a limit once the model's error is found anew
        margin_growth: float = 0.01,  # in each of those rounds
    ) -> np.ndarray:
        """Some designs of the front, each with the first objective made as good as the others allow."""
        x = self.front_of(x)
        found = utilities(self.goals, x)
        spreads = np.ptp(found, axis=0) + least_spread * self._deviations
        first, *others = self.goals
        cost = partial(first.cost, best=0, spread=spreads[0])
        nominal = replace(self.region, caution=0.0)

        def polish(row: int, start: np.ndarray, margins: np.ndarray) -> np.ndarray:
            region = replace(
                nominal,
                margins=np.append(margins, np.zeros(len(others))),
                limits=(*nominal.limits, *map(_no_worse, others, found[row, 1:] - leeway * spreads[1:])),
                predictors={**nominal.predictors, **{goal.name: goal.model.predictor for goal in others}},
                sizes=np.append(nominal.sizes, spreads[1:]),
            )
            return descended(cost, region, start, held=region.space.discrete)

        # The model's error is slow to find and changes little on the way, so it is held as a margin on each limit.
        rows = spread_out(found, count)
        designs, is_open = x[rows], np.ones(len(rows), bool)
        for turn in range(rounds if self.region.caution else 1):
            margins = nominal.differences(designs) - self.region.differences(designs)
            for index in np.flatnonzero(is_open):
                designs[index] = polish(rows[index], designs[index], (1 + turn * margin_growth) * margins[index])
            is_open = self.region.excess(designs) > 0
        return designs

    def _judged(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return utilities(self.goals, x), self.region.excess(x) + (self.region.space.off_ties(x) > OFF_A_TIE)

    def _fittest(self, found: np.ndarray, excess: np.ndarray) -> np.ndarray:
        rank = np.where(excess > 0, np.inf, 0)
        rank[excess == 0] = times_beaten(found[excess == 0])
        if len(front := np.flatnonzero(rank == 0)) > self.size:
            return front[spread_out(found[front], self.size)]
        return np.lexsort([excess, rank])[: self.size]

    def _children(
        self,
        x: np.ndarray,
        crossover: float = 0.8,  # the share of its inputs in which a child differs from its parent
        mutation: float = 0.1,  # the size of the normal step, in the unit cube, that one input in n takes besides
    ) -> np.ndarray:
        parent, one, other = self.region.space.unit(x)[self.rng.integers(len(x), size=(3, self.size))]
        step = self.rng.random((self.size, 1)) ** 2 * (one - other) * (self.rng.random(parent.shape) < crossover)
        is_mutated = self.rng.random(parent.shape) < 1 / (2 * parent.shape[1])
        jolt = np.where(self.region.space.categorical, 1, mutation) * self.rng.normal(size=parent.shape)
        return self.region.designs(parent + step + is_mutated * jolt)


def _no_worse(goal: Goal, utility: float) -> Limit:
    """The limit that keeps a goal's utility at least so high."""
    return Limit(goal.name, (goal.name,), lambda x, outputs: utility, lambda x, outputs: goal.sign * outputs[goal.name])
