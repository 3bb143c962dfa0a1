"""Runs that cut the model's error most: integrated variance reduction (Cohn, 1996)."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jnll.model.predictor import Predictor
from jnll.studies.acquisition.base import RunCovariance


@dataclass(frozen=True)
class VarianceReduction:
    """How much a run takes off one output's variance, summed over reference points, in units of the output's spread."""

    among_runs: RunCovariance
    with_references: np.ndarray  # (candidates, references)

    @classmethod
    def of(cls, predictor: Predictor, candidates: np.ndarray, references: np.ndarray) -> Self:
        among_runs = RunCovariance.of(predictor, candidates, nugget=1e-5)
        return cls(among_runs, np.asarray(predictor.covariance(candidates, references)))

    def worth(self) -> np.ndarray:
        return np.sum(self.with_references**2, axis=1) / self.among_runs.variance

    def given(self, run: int) -> "VarianceReduction":
        after = self.among_runs.given(run)
        explained = self.with_references[run] / np.sqrt(self.among_runs.variance[run])
        return VarianceReduction(after, self.with_references - np.outer(after.explained[-1], explained))
