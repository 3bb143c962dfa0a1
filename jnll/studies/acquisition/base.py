"""What an acquisition function is, and how a batch of runs is chosen with one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from jnll.model.predictor import Predictor
from jnll.numerics.arrays import TINY

NUGGET = 1e-6  # of a run's variance, so that one which is as good as known teaches nothing more


class Acquisition(Protocol):
    """The worth of each of some candidate runs, given the runs that are chosen already."""

    def worth(self) -> np.ndarray:
        """`(candidates,)`, where more is better."""

    def given(self, run: int) -> Self:
        """The acquisition function once that candidate is under way."""


def choose_batch(acquisition: Acquisition, count: int, pending: int = 0) -> list[int]:
    """Indices of candidates, each the best given those before. The first `pending` are under way already."""
    chosen: list[int] = []
    for turn in range(pending + count):
        if turn < pending:
            chosen.append(turn)
        else:
            worth = acquisition.worth()
            left = np.setdiff1d(np.arange(len(worth)), chosen)
            chosen.append(int(left[worth[left].argmax()]))
        acquisition = acquisition.given(chosen[-1])
    return chosen[pending:]


def best_of(
    candidates: np.ndarray, acquisition_at: Callable[[np.ndarray], Acquisition], count: int, pending: np.ndarray
) -> np.ndarray:
    """Up to so many of the candidates `(rows, n)`, given the runs that are under way."""
    if len(candidates) <= count or not count:
        return candidates[:count]
    x = np.vstack([pending, candidates])
    return x[choose_batch(acquisition_at(x), count, len(pending))]


@dataclass(frozen=True)
class Summed:
    """The sum of several acquisition functions, such as one for each output."""

    parts: Sequence[Acquisition]

    def worth(self) -> np.ndarray:
        return np.sum([part.worth() for part in self.parts], axis=0)

    def given(self, run: int) -> "Summed":
        return Summed([part.given(run) for part in self.parts])


@dataclass(frozen=True)
class RunCovariance:
    """Of the errors in predicting runs at the candidates, as some of them become known."""

    prior: np.ndarray  # (candidates, candidates), with the noise of a run on its diagonal
    explained: np.ndarray  # (known, candidates), whose inner products the known runs take off it
    nugget: float

    @classmethod
    def of(cls, predictor: Predictor, x: np.ndarray, nugget: float = NUGGET) -> Self:
        noise = (predictor.noise(x) / predictor.chart.scaling.deviation) ** 2
        return cls(np.asarray(predictor.covariance(x, x)) + np.diag(noise), np.zeros((0, len(x))), nugget)

    @property
    def variance(self) -> np.ndarray:
        remaining = np.maximum(self.prior.diagonal() - np.sum(self.explained**2, axis=0), 0)
        return remaining + self.nugget * abs(self.prior.diagonal()) + TINY

    @property
    def share_left(self) -> np.ndarray:
        """Each candidate's variance over its prior variance."""
        return self.variance / (abs(self.prior.diagonal()) + TINY)

    def given(self, run: int) -> Self:
        covariance = self.prior[run] - self.explained[:, run] @ self.explained
        lesson = covariance / np.sqrt(self.variance[run])
        return type(self)(self.prior, np.vstack([self.explained, lesson]), self.nugget)
