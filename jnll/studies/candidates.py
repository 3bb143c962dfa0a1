"""Candidates for the next runs of a search: the model's optima, even points, and mutations of the best of those."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jnll.data.space import even_points
from jnll.studies.acquisition.feasibility import slack_moments
from jnll.studies.acquisition.improvement import Prospects
from jnll.studies.domain import Goal
from jnll.studies.region import Region
from jnll.studies.search import local_optima

POOL = 1024
POINTS_PER_RUN = 4  # for a batch so large that the pool is too small
SHORTLISTED = 64  # for each run that is chosen or under way
OPTIMA = 2
MARGINS = (0.7, 2.0)  # in standard deviations, for further optima that are likelier to keep the limits

ROUNDS = 8  # of differential evolution, whose steps follow a narrow valley
PARENTS = 24
CHILDREN = 128
LOG_STEPS = (-2.5, -0.3)  # the range of a mutation's size, as a power of 10 in widths of the box
MUTATED = 0.6  # the share of the inputs that one changes


@dataclass(frozen=True)
class Candidates:
    goal: Goal
    region: Region
    best: np.ndarray | None  # the best run
    prospects: Callable[[np.ndarray], Prospects]
    is_new: Callable[[np.ndarray], np.ndarray]

    def shortlist(self, count: int, pending: int, seed: int) -> np.ndarray:
        """For a batch of `count`: the better half by their worth alone, and a random choice of the rest."""
        rng, space, optima = np.random.default_rng(seed), self.region.space, self._optima(seed)
        spread = even_points(max(POOL // 2, POINTS_PER_RUN * count), len(space.free), seed)
        nearby = mutations(space.unit(optima if self.best is None else np.vstack([optima, self.best])), rng)[::2]
        x, worth = self._assessed(np.vstack([optima, self._designs(np.vstack([spread, nearby]))]))
        for _ in range(ROUNDS if len(x) else 0):
            parents = space.unit(x[np.argsort(-worth)[:PARENTS]])
            picks = rng.integers(len(parents), size=(3, CHILDREN))
            crossed = parents[picks[0] // 3] + rng.uniform(0.2, 1.2, (CHILDREN, 1)) * np.subtract(*parents[picks[1:]])
            children, their_worth = self._assessed(self._designs(np.vstack([crossed, mutations(parents, rng)[::32]])))
            x, worth = np.vstack([x, children]), np.append(worth, their_worth)

        x, firsts = np.unique(x, axis=0, return_index=True)
        size = max(min(SHORTLISTED * (count + pending) ** 2, POOL - pending), 2 * count)
        best, rest = np.split(np.argsort(-worth[firsts]), [size // 2])
        return x[np.concatenate([best, rng.permutation(rest)[: size - len(best)]])]

    def _optima(self, seed: int) -> np.ndarray:
        optima = local_optima(self.region, seed, self.goal, starts=OPTIMA)
        if not self.region.predictors:
            return optima
        deviations = slack_moments(self.region, optima[:1])[1][0]
        careful = (replace(self.region, margins=margin * deviations) for margin in MARGINS)
        return np.vstack([optima, *(local_optima(region, seed, self.goal, starts=1) for region in careful)])

    def _designs(self, unit: np.ndarray) -> np.ndarray:
        return self.region.on_inputs().onto_equalities(self.region.space.inputs(unit.clip(0, 1)))

    def _assessed(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that are allowed, and their worth."""
        x = x[(self.region.on_inputs().excess(x) == 0) & self.is_new(x)]
        return x, self.prospects(x).worth() if len(x) else np.zeros(0)


def mutations(parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    unit = parents[rng.integers(len(parents), size=POOL)]
    size = 10 ** rng.uniform(*LOG_STEPS, (POOL, 1))
    return unit + size * rng.normal(size=unit.shape) * (rng.random(unit.shape) < MUTATED)
