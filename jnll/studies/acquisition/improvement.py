"""Runs that seek the best design: the expected improvement, times the chance of being feasible.

It is reckoned on the scale where the model's errors are symmetric, since in the output's own units a skewed error
would promise impossible gains. Its logarithm keeps faint chances apart (Ament and others, 2023).
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.spatial import KDTree
from scipy.special import erfcx, ndtr

from jnll.data.space import Space
from jnll.gp.local import LocalProcess
from jnll.model.predictive import NORMAL_DEVIATION, Predictive
from jnll.numerics.arrays import TINY
from jnll.studies.acquisition.base import NUGGET, RunCovariance
from jnll.studies.acquisition.feasibility import log_chance_feasible
from jnll.studies.domain import Goal
from jnll.studies.region import Region

APART = 1e-3  # in widths of the box: runs that are under way together, and nearer than this, are one run twice


@dataclass(frozen=True)
class Prospects:
    """What the model expects of some candidates, each taken alone."""

    sign: int
    predictive: Predictive
    log_chance: np.ndarray  # of being feasible
    best: float | None  # the best feasible run's prediction, times the sign
    doubt: float  # the factor on the model's standard deviations
    later_doubt: float  # and once a run is under way

    @classmethod
    def at(
        cls,
        x: np.ndarray,
        goal: Goal,
        region: Region,
        best: float | None,
        doubt: float,
        batch_doubt: float = 3.0,  # on a local process, whose batch would else be one run several times
    ) -> Self:
        predictive = goal.model.predictor.predictive(x, noise=False)
        later_doubt = batch_doubt if isinstance(goal.model.predictor, LocalProcess) else doubt
        return cls(goal.sign, predictive, log_chance_feasible(region, x), best, doubt, later_doubt)

    def worth(
        self,
        variance_left: np.ndarray | float = 1.0,
        tie_weight: float = 1e-3,  # the weight of the objective while no run is feasible
    ) -> np.ndarray:
        """Once only this share of each variance is left. With no feasible run yet, only the chance of one counts."""
        if self.best is None:
            predicted = self.sign * np.asarray(self.predictive.prediction)
            tie_break = tie_weight * np.tanh((predicted - predicted.mean()) / (np.ptp(predicted) + TINY))
            return self.log_chance + np.log(variance_left) + tie_break
        deviation = self.doubt * NORMAL_DEVIATION * np.sqrt(variance_left)  # in scores
        z = -self.sign * np.asarray(self.predictive.curve.score(np.asarray(self.sign * self.best))) / deviation
        exact_gain = np.maximum(self.sign * self.predictive.prediction - self.best, 0)  # as that of a formula
        log_gain = log_standard_improvement(z) + np.log(deviation * self.predictive.scale + TINY)
        return np.where(self.predictive.scale > 0, log_gain, np.log(exact_gain + TINY)) + self.log_chance

    def believing(self, run: int) -> Self:
        """With that candidate's prediction as the best so far, if it is that and is likely feasible."""
        if self.best is None or self.log_chance[run] <= np.log(1 / 2):
            return self
        return replace(
            self,
            doubt=self.later_doubt,
            best=max(self.best, self.sign * float(self.predictive.prediction[run])),
        )


@dataclass(frozen=True)
class ExpectedImprovement:
    """For a batch: after each choice its prediction is believed, and the variance of the candidates near it shrinks."""

    prospects: Prospects
    covariance: RunCovariance
    unit: np.ndarray  # the candidates in the unit cube
    gap_to_runs: np.ndarray  # from each to the nearest finished run
    gap_to_chosen: np.ndarray  # and to the nearest that is under way

    @classmethod
    def of(
        cls,
        x: np.ndarray,
        goal: Goal,
        space: Space,
        prospects: Prospects,
        least_gap: float = 1e-12,  # since the gaps are divisors
    ) -> Self:
        unit = space.unit(x)
        return cls(
            prospects=prospects,
            covariance=RunCovariance.of(goal.model.predictor, x),
            unit=unit,
            gap_to_runs=KDTree(space.unit(goal.model.samples.x)).query(unit)[0] + least_gap,
            gap_to_chosen=np.full(len(x), np.inf),
        )

    def worth(self) -> np.ndarray:
        by_model = np.minimum(self.covariance.share_left, 1)
        by_distance = (self.gap_to_chosen / self.gap_to_runs) ** 2  # or a noisy model would pay for one design twice
        worth = self.prospects.worth(np.clip(by_distance, NUGGET, by_model))
        return np.where(self.gap_to_chosen < np.minimum(APART, self.gap_to_runs / 2), -np.inf, worth)

    def given(self, run: int) -> Self:
        return replace(
            self,
            prospects=self.prospects.believing(run),
            covariance=self.covariance.given(run),
            gap_to_chosen=np.minimum(self.gap_to_chosen, np.linalg.norm(self.unit - self.unit[run], axis=1)),
        )


def log_standard_improvement(
    z: np.ndarray,
    farthest: float = 1e4,  # in standard deviations: beyond this, the formula for the improvement cancels to nothing
) -> np.ndarray:
    """`log(φ(z) + z Φ(z))`. Below 0 the two terms cancel, so there φ is factored out with the scaled error function."""
    peak = 1 / np.sqrt(2 * np.pi)
    low = np.clip(z, -farthest, 0)
    high = np.maximum(z, 0)
    below = -(np.minimum(z, 0) ** 2) / 2 + np.log(peak + low * erfcx(-low / np.sqrt(2)) / 2)
    above = np.log(peak * np.exp(-(high**2) / 2) + high * ndtr(high))
    return np.where(z < 0, below, above)
