"""Candidates for the next runs of a search: the model's optima, even points, and mutations of the best of those."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jnll.data.space import even_points
from jnll.studies.acquisition.feasibility import slack_moments
from jnll.studies.acquisition.improvement import Incumbent, Prospects
from jnll.studies.domain import Goal
from jnll.studies.region import Region
from jnll.studies.search import local_optima

POOL = 1024
POINTS_PER_RUN = 4  # for a batch so large that the pool is too small
OPTIMA = 3
MARGINS = (0.7, 2.0)  # in standard deviations, for further optima that are likelier to keep the limits

ROUNDS = 3  # of mutation
PARENTS = 32
OPTIMA_AS_PARENTS = 2
LOG_STEPS = (-2.5, -0.3)  # the range of a mutation's size, as a power of 10 in widths of the box
MUTATED = 0.6  # the share of the inputs that one changes


@dataclass(frozen=True)
class Candidates:
    goal: Goal
    region: Region
    incumbent: Incumbent | None
    is_new: Callable[[np.ndarray], np.ndarray]

    def shortlist(self, count: int, pending: int, seed: int) -> np.ndarray:
        """For a batch of `count`: the better half by their worth alone, and a random choice of the rest."""
        rng = np.random.default_rng(seed)
        space = self.region.space
        optima = self._optima(seed)
        spread = even_points(max(POOL, POINTS_PER_RUN * count), len(space.free), seed)[len(optima) :]
        x, worth = self._assessed(np.vstack([optima, self._designs(spread)]))
        for _ in range(ROUNDS if len(x) else 0):
            parents = space.unit(np.vstack([optima[:OPTIMA_AS_PARENTS], x[np.argsort(-worth)[:PARENTS]]]))
            children, their_worth = self._assessed(self._designs(mutations(parents, rng)))
            x = np.vstack([x, children])
            worth = np.append(worth, their_worth)

        x, firsts = np.unique(x, axis=0, return_index=True)
        size = max(POOL - pending, 2 * count)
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
        """Half of them lie in the best run's neighbourhood, which chance alone would miss among many inputs."""
        x = self.region.space.inputs(unit.clip(0, 1))
        if self.incumbent is not None and not self.incumbent.is_spent:
            x[::2] = self.incumbent.neighbourhood.drawn_in(x[::2])
        return self.region.on_inputs().onto_equalities(x)

    def _assessed(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those that are allowed, and their worth."""
        x = x[(self.region.on_inputs().excess(x) == 0) & self.is_new(x)]
        return x, Prospects.at(x, self.goal, self.region, self.incumbent).worth() if len(x) else np.zeros(0)


def mutations(parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    unit = parents[rng.integers(len(parents), size=POOL)]
    size = 10 ** rng.uniform(*LOG_STEPS, (POOL, 1))
    return unit + size * rng.normal(size=unit.shape) * (rng.random(unit.shape) < MUTATED)
