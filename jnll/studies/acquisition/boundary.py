"""Runs that settle a failure probability: they most cut the chance that points are put on the wrong side of the limit.

It is stepwise uncertainty reduction (Bect and others, 2012), with each prediction believed as it stands.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from jnll.numerics import student
from jnll.numerics.arrays import TINY
from jnll.studies.acquisition.base import RunCovariance
from jnll.studies.uncertainty.failure import Failure

NUGGET = 1e-6
SPARE = 0.1  # of a sample, at least, where a sure model leaves next to no point in doubt
REACH = 2.0  # in scores: how far each output is moved to see what it does to the severity


class References(NamedTuple):
    """Points that stand for the inputs' distribution."""

    x: np.ndarray
    weights: np.ndarray
    scores: dict[str, np.ndarray]  # by output: how wrong it would have to be there, to change the verdict

    @classmethod
    def at(cls, failure: Failure, x: np.ndarray, weights: np.ndarray) -> "References":
        predictions = {name: part.predictor.predictive(x, noise=False) for name, part in failure.parts.items()}
        medians = {name: found.prediction for name, found in predictions.items()}
        severity = failure.severity(x, medians)
        scores = {}
        for name, found in predictions.items():
            moved = np.array([failure.severity(x, medians | {name: found.curve(score)}) for score in (-REACH, REACH)])
            towards_limit = np.max(np.where(severity < 0, 1, -1) * (moved - severity), axis=0)
            scores[name] = REACH * np.abs(severity) / np.maximum(towards_limit, TINY**0.25)
        return cls(x, weights, scores)

    @property
    def doubts(self) -> np.ndarray:
        """The probability of the inputs that each stands for, times the chance that its verdict is wrong."""
        return self.weights * np.sum([student.cdf(-scores) for scores in self.scores.values()], axis=0) + TINY

    def thinned(self, count: int, rng: np.random.Generator) -> "References":
        """A sample that favours the doubtful ones, weighted to stand for all."""
        chances = np.clip(count * np.sqrt(self.doubts) / np.sqrt(self.doubts).sum(), SPARE * count / len(self.x), 1)
        rows = np.flatnonzero(rng.random(len(chances)) < chances)
        scores = {name: own[rows] for name, own in self.scores.items()}
        return References(self.x[rows], self.weights[rows] / chances[rows], scores)


@dataclass(frozen=True)
class _OneOutput:
    among_runs: RunCovariance  # of the candidates, and then the references
    scores: np.ndarray
    weights: np.ndarray

    def worth(self) -> np.ndarray:
        runs, count = self.among_runs, len(self.scores)
        prior = np.abs(runs.prior.diagonal()[-count:]) + TINY
        covariance = runs.prior[:, -count:] - runs.explained.T @ runs.explained[:, -count:]
        left = runs.variance[-count:] / prior
        after = np.maximum(left - covariance**2 / runs.variance[:, None] / prior, NUGGET)
        doubts_removed = student.cdf(-self.scores / np.sqrt(left)) - student.cdf(-self.scores / np.sqrt(after))
        return np.asarray(doubts_removed @ self.weights)


@dataclass(frozen=True)
class BoundaryLearning:
    """The candidates are the runs under way, and then the references themselves."""

    outputs: tuple[_OneOutput, ...]
    is_allowed: np.ndarray

    @classmethod
    def of(cls, failure: Failure, x: np.ndarray, references: References, is_allowed: np.ndarray) -> Self:
        outputs = [
            _OneOutput(RunCovariance.of(part.predictor, x, NUGGET), references.scores[name], references.weights)
            for name, part in failure.parts.items()
        ]
        return cls(tuple(outputs), is_allowed)

    def worth(self) -> np.ndarray:
        return np.where(self.is_allowed, np.sum([output.worth() for output in self.outputs], axis=0), -np.inf)

    def given(self, run: int) -> Self:
        return replace(self, outputs=tuple(replace(one, among_runs=one.among_runs.given(run)) for one in self.outputs))
