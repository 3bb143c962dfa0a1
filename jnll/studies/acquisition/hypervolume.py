"""Runs that push a front out: the expected gain in its hypervolume (Emmerich and others, 2006), if they are feasible.

The objectives' errors count as independent and normal, and the gain then has a closed form in each open box.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jnll.model.predictive import NORMAL_DEVIATION
from jnll.numerics.arrays import TINY
from jnll.numerics.fronts import is_on_front, open_boxes, spread_out
from jnll.studies.acquisition.base import NUGGET, RunCovariance
from jnll.studies.acquisition.feasibility import log_chance_feasible
from jnll.studies.acquisition.improvement import APART, log_standard_improvement
from jnll.studies.domain import Goal
from jnll.studies.region import Region

MOST_BOXES = 4000  # about: a longer front is thinned


@dataclass(frozen=True)
class HypervolumeImprovement:
    """For a batch: after each choice its prediction joins the front, and the variance near it shrinks."""

    means: np.ndarray  # (candidates, goals), where more is better, in units of the front's extent
    deviations: np.ndarray
    log_chance: np.ndarray  # of being feasible
    front: np.ndarray  # of the runs so far, with the reference point at 0
    covariances: tuple[RunCovariance, ...]
    unit: np.ndarray  # the candidates in the unit cube
    is_taken: np.ndarray

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        goals: Sequence[Goal],
        region: Region,
        front: np.ndarray,
        hoped: np.ndarray,
        margin: float = 0.2,  # of the front's extent, by which the reference point lies beyond its worst values
    ) -> Self:
        """`front` has the utilities of the best runs, and `hoped` those of the model's own front."""
        both = np.vstack([front, hoped])
        both = both[is_on_front(both)]
        spreads = np.array([goal.model.samples.y.std() for goal in goals])
        extent = np.maximum(np.ptp(both, axis=0), margin * spreads) + TINY
        reference = both.min(axis=0) - margin * extent
        found = [goal.model.predictor.predictive(x, noise=False) for goal in goals]
        means = np.column_stack([goal.sign * own.prediction for goal, own in zip(goals, found, strict=True)])
        return cls(
            means=(means - reference) / extent,
            deviations=NORMAL_DEVIATION * np.column_stack([own.local_scale for own in found]) / extent,
            log_chance=log_chance_feasible(region, x),
            front=(front - reference) / extent,
            covariances=tuple(RunCovariance.of(goal.model.predictor, x) for goal in goals),
            unit=region.space.unit(x),
            is_taken=np.zeros(len(x), bool),
        )

    def worth(self) -> np.ndarray:
        count = self.means.shape[1]
        front = self.front
        if len(front):
            front = front[spread_out(front, int(np.ceil(MOST_BOXES ** (1 / (count - 1)))))]
        gains = np.ones(1)
        for j, (lower, upper) in enumerate(zip(*map(np.transpose, open_boxes(front, np.zeros(count))), strict=True)):
            gains = gains * np.maximum(self._excess(j, lower) - self._excess(j, upper), 0)
        return np.where(self.is_taken, -np.inf, np.log(gains.sum(axis=1) + TINY) + self.log_chance)

    def given(self, run: int) -> Self:
        is_likely = self.log_chance[run] > np.log(1 / 2)
        return replace(
            self,
            front=np.vstack([self.front, self.means[run]]) if is_likely else self.front,
            covariances=tuple(covariance.given(run) for covariance in self.covariances),
            is_taken=self.is_taken | (np.linalg.norm(self.unit - self.unit[run], axis=1) < APART),
        )

    def _excess(self, j: int, levels: np.ndarray) -> np.ndarray:
        """`(candidates, levels)` by how much objective j is expected to pass each level."""
        left = np.minimum(self.covariances[j].share_left, 1)
        deviation = (self.deviations[:, j] * np.sqrt(left) + NUGGET)[:, None]
        distinct, places = np.unique(levels, return_inverse=True)
        excess = deviation * np.exp(log_standard_improvement((self.means[:, j, None] - distinct) / deviation))
        return excess[:, places]
