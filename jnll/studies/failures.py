"""Where the simulation crashes, as far as its failed runs show."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jnll.data.samples import Samples
from jnll.data.space import Space

MOST_RUNS = 400  # of each outcome
LENGTHSCALES = (0.15, 0.4, 1.0, 2.5)  # of the kernels that compete
FOCUSES = (0, 2)  # the powers by which they favour the inputs in which the failed runs stand out
CONSTANT = 0.5  # the variance of the process's mean
NOISE = 0.003  # runs fail for a reason, so the same point would fail again
LEAST_CONTRAST = 1e-9


@dataclass(frozen=True)
class SuccessClassifier:
    """A Gaussian process through +1 for success and -1 for failure."""

    space: Space
    runs: np.ndarray  # in the unit cube
    inverse_lengthscales: np.ndarray
    inverse_cholesky: np.ndarray
    whitened: np.ndarray  # the outcomes

    @classmethod
    def of(cls, samples: Samples, space: Space) -> "SuccessClassifier | None":
        """With the kernel that the evidence favours; or None, if no run has failed."""
        if samples.failed is None or not len(samples.failed):
            return None
        good, failed = (space.unit(x[:: 1 + len(x) // MOST_RUNS]) for x in (samples.x, samples.failed))
        runs = np.vstack([good, failed])
        outcomes = np.repeat([1.0, -1.0], [len(good), len(failed)])
        contrast = abs(good.mean(axis=0) - failed.mean(axis=0)) / (runs.std(axis=0) + LEAST_CONTRAST) + LEAST_CONTRAST

        def fitted(lengthscale: float, focus: int) -> SuccessClassifier:
            inverse_lengthscales = contrast**focus / np.linalg.norm(contrast**focus) / lengthscale
            covariance = _kernel(runs, runs, inverse_lengthscales) + NOISE * np.eye(len(runs))
            inverse_cholesky = np.linalg.inv(np.linalg.cholesky(covariance))
            return cls(space, runs, inverse_lengthscales, inverse_cholesky, inverse_cholesky @ outcomes)

        return max((fitted(*setting) for setting in product(LENGTHSCALES, FOCUSES)), key=cls.log_evidence)

    def chance(self, x: np.ndarray) -> np.ndarray:
        """That runs at the points `(rows, n)` succeed."""
        explained = _kernel(self.space.unit(x), self.runs, self.inverse_lengthscales) @ self.inverse_cholesky.T
        variance = np.mean(self.whitened**2) * (CONSTANT + 1 + NOISE - np.sum(explained**2, axis=1))
        return ndtr(explained @ self.whitened / np.sqrt(variance))

    def log_evidence(self) -> float:
        """With the process's variance at its likeliest."""
        return np.log(self.inverse_cholesky.diagonal()).sum() - len(self.runs) / 2 * np.log(np.mean(self.whitened**2))


def _kernel(a: np.ndarray, b: np.ndarray, inverse_lengthscales: np.ndarray) -> np.ndarray:
    """A constant, plus Matérn 3/2."""
    distances = np.sqrt(3) * cdist(a * inverse_lengthscales, b * inverse_lengthscales)
    return CONSTANT + (1 + distances) * np.exp(-distances)
