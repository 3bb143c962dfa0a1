"""Runs that cut the model's error most: integrated variance reduction (Cohn, 1996)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jnll.model.predictor import Predictor
from jnll.studies.acquisition.base import RunCovariance

NUGGET = 1e-5


@dataclass(frozen=True)
class _OneOutput:
    among_runs: RunCovariance
    with_references: np.ndarray  # (candidates, references)

    def worth(self) -> np.ndarray:
        return np.sum(self.with_references**2, axis=1) / self.among_runs.variance

    def given(self, run: int) -> "_OneOutput":
        after = self.among_runs.given(run)
        lesson = self.with_references[run] / np.sqrt(self.among_runs.variance[run])
        return _OneOutput(after, self.with_references - np.outer(after.explained[-1], lesson))


@dataclass(frozen=True)
class VarianceReduction:
    """How much a run takes off the summed variance at some reference points. Each output counts by its own spread."""

    outputs: tuple[_OneOutput, ...]

    @classmethod
    def of(cls, predictors: list[Predictor], candidates: np.ndarray, references: np.ndarray) -> Self:
        def of_one(predictor: Predictor) -> _OneOutput:
            with_references = np.asarray(predictor.covariance(candidates, references))
            return _OneOutput(RunCovariance.of(predictor, candidates, NUGGET), with_references)

        return cls(tuple(map(of_one, predictors)))

    def worth(self) -> np.ndarray:
        return np.sum([output.worth() for output in self.outputs], axis=0)

    def given(self, run: int) -> Self:
        return type(self)(tuple(output.given(run) for output in self.outputs))
