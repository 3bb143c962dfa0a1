"""Runs that settle a failure probability: they most cut the chance that points are put on the wrong side of the limit.

It is stepwise uncertainty reduction (Bect and others, 2012), with each prediction believed as it stands.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jnll.numerics import student
from jnll.numerics.arrays import TINY
from jnll.studies.acquisition.base import NUGGET, RunCovariance
from jnll.studies.region import effects_of_errors
from jnll.studies.uncertainty.failure import Failure


class References(NamedTuple):
    """Points that stand for the inputs' distribution."""

    x: np.ndarray
    weights: np.ndarray
    scores: dict[str, np.ndarray]  # by output: how wrong it would have to be there, to change the verdict

    @classmethod
    def at(
        cls,
        failure: Failure,
        x: np.ndarray,
        weights: np.ndarray,
        reach: float = 2.0,  # in scores: how far each output is moved to see what it does to the severity
    ) -> "References":
        severity, changes = effects_of_errors(failure.severity, failure.predictors, x, reach, noise=False)
        scores = {}
        for name, change in changes.items():
            towards_limit = np.max(np.where(severity < 0, change, -change), axis=0)
            scores[name] = reach * np.abs(severity) / np.maximum(towards_limit, TINY**0.25)
        return cls(x, weights, scores)

    @property
    def doubts(self) -> np.ndarray:
        """The probability of the inputs that each stands for, times the chance that its verdict is wrong."""
        return self.weights * np.sum([student.cdf(-scores) for scores in self.scores.values()], axis=0) + TINY

    def thinned(
        self,
        count: int,
        rng: np.random.Generator,
        spare: float = 0.1,  # of a sample, at least, where a sure model leaves next to no point in doubt
    ) -> "References":
        """A sample that favours the doubtful ones, weighted to stand for all."""
        chances = np.clip(count * np.sqrt(self.doubts) / np.sqrt(self.doubts).sum(), spare * count / len(self.x), 1)
        rows = np.flatnonzero(rng.random(len(chances)) < chances)
        scores = {name: own[rows] for name, own in self.scores.items()}
        return References(self.x[rows], self.weights[rows] / chances[rows], scores)


@dataclass(frozen=True)
class BoundaryLearning:
    """How much a run cuts the chance that one output's error puts the references on the wrong side of the limit."""

    among_runs: RunCovariance  # of the candidates: the runs under way, and then the references themselves
    scores: np.ndarray  # of the references
    weights: np.ndarray
    is_allowed: np.ndarray  # which candidates may be chosen

    def worth(self) -> np.ndarray:
        runs, count = self.among_runs, len(self.scores)
        prior = np.abs(runs.prior.diagonal()[-count:]) + TINY
        covariance = runs.prior[:, -count:] - runs.explained.T @ runs.explained[:, -count:]
        left = runs.share_left[-count:]
        after = np.maximum(left - covariance**2 / runs.variance[:, None] / prior, NUGGET)
        doubts_removed = student.cdf(-self.scores / np.sqrt(left)) - student.cdf(-self.scores / np.sqrt(after))
        return np.where(self.is_allowed, doubts_removed @ self.weights, -np.inf)

    def given(self, run: int) -> Self:
        return replace(self, among_runs=self.among_runs.given(run))
