"""Failures that no run shows: an output can change its ways beyond the farthest run in any direction."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from jnll.studies.uncertainty.failure import Failure
from jnll.studies.uncertainty.scatter import Scatter

LEEWAY = 1.0  # in standard deviations: how far beyond the farthest run it then begins, on average
FARTHEST = 6.0  # standard deviations, beyond which no run is sent


@dataclass(frozen=True)
class Unseen:
    """In the inputs' standard normal numbers."""

    directions: np.ndarray  # (count, k) those in which the model expects no failure just beyond the runs
    reaches: np.ndarray  # (count,) of the runs

    @classmethod
    def of(
        cls,
        failure: Failure,
        scatter: Scatter,
        pending: np.ndarray | None = None,
        new_ground: float = 0.1,  # of the runs' range, which a bounded input never adds
        most_runs: int = 2000,  # the latest, which are looked at
    ) -> Self:
        """Along each axis, and in a plane also between them."""
        samples, k = failure.model.samples, len(scatter.columns)
        x = np.vstack([samples.x[-most_runs:], *(one for one in (samples.failed, pending) if one is not None)])
        directions = np.vstack([np.eye(k), np.array([[1, 1], [1, -1]]) / 2**0.5] if k == 2 else [np.eye(k)])
        directions = np.vstack([directions, -directions])
        reaches = np.max(scatter.inverse(x) @ directions.T, axis=0)
        ends = scatter(FARTHEST * directions)
        margin = new_ground * np.ptp(x, axis=0)
        is_new = ((ends < x.min(axis=0) - margin) | (ends > x.max(axis=0) + margin)) & ~failure.model.space.categorical
        is_open = is_new.any(axis=1) & (failure.severity(scatter((reaches[:, None] + LEEWAY / 4) * directions)) < 0)
        return cls(directions[is_open], reaches[is_open])

    def probabilities(
        self,
        count: int,
        seed: int,
        surprise: float = 0.2,  # the chance beforehand that one of the directions holds such a failure
    ) -> np.ndarray:
        """`(count,)` draws of what such a failure adds. Most are 0."""
        rng, surprises = np.random.default_rng(seed), round(surprise * count) * bool(len(self.reaches))
        leeways = -LEEWAY * np.log((np.arange(surprises) + 1 / 2) / max(surprises, 1))
        added = ndtr(-np.resize(self.reaches, surprises) - leeways)
        return rng.permutation(np.pad(added, (0, count - surprises)))

    def to_visit(
        self,
        probability: float,
        negligible: float = 0.05,  # of the known probability
    ) -> np.ndarray:
        """`(rows, k)` in each direction that could matter beside this probability, the least explored first."""
        distance = min(-ndtri(negligible * probability), FARTHEST)
        order = np.argsort(self.reaches, stable=True)
        return distance * self.directions[order[self.reaches[order] < distance - LEEWAY / 4]]
