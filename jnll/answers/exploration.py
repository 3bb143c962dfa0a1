"""Runs that cut the model's error most."""

import numpy as np
from scipy.spatial.distance import cdist

from jnll.answers.domain import space_of
from jnll.model.belief import coordinate_covariance, has_posterior, parts_of
from jnll.model.model import Model

MOST_RUNS = 2500
MOST_PARTS = 6  # of a model of several outputs: those that are known worst decide
NUGGET = 1e-5  # of the variance, so that a run teaches nothing more about a point that is known


def most_telling(model: Model, candidates: np.ndarray, references: np.ndarray, count: int, pending: int) -> np.ndarray:
    """Candidates in turn, each taking the most off the mean variance at the references. The first are pending runs."""
    parts = sorted(
        (part for part in parts_of(model) if np.ptp(part.samples.y)), key=lambda part: part.diagnostics.q2 or 0
    )
    errors = [_Errors(part, candidates, references) for part in parts[:MOST_PARTS]]
    chosen: list[int] = []
    for turn in range(pending + count):
        gains = np.sum([one.gains() for one in errors], axis=0)
        gains[chosen] = -np.inf
        chosen.append(turn if turn < pending else int(gains.argmax()))
        for one in errors:
            one.learn(chosen[-1])
    return candidates[chosen[pending:]]


class _Errors:
    """The covariance of one output's errors, as runs are added."""

    def __init__(self, model: Model, candidates: np.ndarray, references: np.ndarray) -> None:
        errors = _own_errors if has_posterior(model) else _assumed_errors
        covariance, self.weights = errors(model, candidates, references)
        self.among, self.across = np.hsplit(covariance, [len(covariance)])
        self.variance, self.lessons = self.among.diagonal().copy(), np.zeros((0, len(candidates)))
        self.nugget = NUGGET * self.variance + 1e-300

    def gains(self) -> np.ndarray:
        return self.across**2 @ self.weights / (self.variance + self.nugget)

    def learn(self, run: int) -> None:
        deviation = np.sqrt(self.variance[run] + self.nugget[run])
        lesson = (self.among[run] - self.lessons[:, run] @ self.lessons) / deviation
        self.across = self.across - np.outer(lesson, self.across[run] / deviation)
        self.variance, self.lessons = np.maximum(self.variance - lesson**2, 0), np.vstack([self.lessons, lesson])


def _own_errors(model: Model, candidates: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's, in the active coordinate. They count by the square of the link's slope."""
    t = model.transform(references)
    slopes = model.link(t + 0.01) - model.link(t - 0.01)
    covariance = coordinate_covariance(model, np.vstack([candidates, references]), len(candidates))
    return covariance, (slopes / slopes.max()) ** 2


def _assumed_errors(model: Model, candidates: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a model with no posterior: a Gaussian process that varies fastest along the inputs where f does."""
    space = space_of(model)
    grad = model.gradient(references) * space.stretch(references)
    squares = grad**2 / (np.mean(grad**2) or 1)
    rates = (np.where(space.discrete, 1, squares.mean(axis=0)) + 1e-3) ** 0.25 * space.free
    rates *= np.sqrt(6 / np.sum(rates**2))  # two points of the box are then about one length apart

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (1 + cdist(rates * space.unit(a), rates * space.unit(b), "sqeuclidean") / 4) ** -2

    runs, points = model.samples.x[:: 1 + len(model.samples) // MOST_RUNS], np.vstack([candidates, references])
    known = np.linalg.solve(np.linalg.cholesky(kernel(runs, runs) + NUGGET * np.eye(len(runs))), kernel(runs, points))
    return kernel(candidates, points) - known[:, : len(candidates)].T @ known, 1 + squares.mean(axis=1)
