"""Where to run the simulation next."""

import numpy as np
from scipy.spatial.distance import cdist

from jnll.answers.domain import space_of
from jnll.data.space import Fixed, even_points
from jnll.errors import InputError, require_count
from jnll.model.belief import coordinate_covariance, has_posterior
from jnll.model.model import Model

__all__ = ["suggest"]

CANDIDATES, REFERENCES, MOST_RUNS = 2048, 1024, 2500
MOST_SUGGESTIONS = 1000
NUGGET = 1e-5  # of the variance, so that a run teaches nothing more about a point that is known


def suggest(model: Model, count: int, seed: int = 0, *, fixed: Fixed = None) -> np.ndarray:
    """`(count, n)` inputs within the bounds where new runs would cut the error most, the best first.

    Each run in turn takes the most off the model's mean variance over its space, given the runs before.
    `fixed` maps names or indices of inputs to values to keep.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(20), method=jnll.ActiveSubspace())
    >>> suggest(model, 5).shape
    (5, 8)
    """
    require_count("count", count, most=MOST_SUGGESTIONS)
    space = space_of(model, fixed)
    if not space.free.any():
        raise InputError("Every input is fixed, so there is nothing to choose.")
    n = len(space.free)
    references = space.inputs(even_points(REFERENCES, n, seed))
    candidates = space.inputs(np.sin(np.pi / 2 * even_points(CANDIDATES, n, seed + 1)) ** 2)  # more of them near faces
    covariance, weights = (_own_errors if has_posterior(model) else _assumed_errors)(model, candidates, references)
    return candidates[most_telling(covariance, weights, count)]


def most_telling(covariance: np.ndarray, weights: np.ndarray, count: int) -> list[int]:
    """Candidates in turn, given their covariance with themselves and then with the weighted reference points."""
    among, across = np.hsplit(covariance, [len(covariance)])
    variance, nugget, lessons = among.diagonal().copy(), NUGGET * among.diagonal() + 1e-300, np.zeros((0, len(among)))
    chosen: list[int] = []
    for _ in range(count):
        gains = across**2 @ weights / (variance + nugget)
        gains[chosen] = -np.inf
        best = int(gains.argmax())
        deviation = np.sqrt(variance[best] + nugget[best])
        lesson = (among[best] - lessons[:, best] @ lessons) / deviation
        across, variance = across - np.outer(lesson, across[best] / deviation), np.maximum(variance - lesson**2, 0)
        lessons, chosen = np.vstack([lessons, lesson]), [*chosen, best]
    return chosen


def _own_errors(model: Model, candidates: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The posterior's, in the active coordinate. They count by the square of the link's slope."""
    t = model.transform(references)
    slopes = model.link(t + 0.01) - model.link(t - 0.01)
    return coordinate_covariance(model, np.vstack([candidates, references]), len(candidates)), (
        slopes / slopes.max()
    ) ** 2


def _assumed_errors(model: Model, candidates: np.ndarray, references: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a model with no posterior: a Gaussian process that varies fastest along the inputs where f does."""
    space = space_of(model)
    grad = model.gradient(references) * space.stretch(references)
    squares = grad**2 / (np.mean(grad**2) or 1)
    rates = (squares.mean(axis=0) + 1e-3) ** 0.25 * space.free
    rates *= np.sqrt(6 / np.sum(rates**2))  # two points of the box are then about one length apart

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (1 + cdist(rates * space.unit(a), rates * space.unit(b), "sqeuclidean") / 4) ** -2

    runs, points = model.samples.x[:: 1 + len(model.samples) // MOST_RUNS], np.vstack([candidates, references])
    known = np.linalg.solve(np.linalg.cholesky(kernel(runs, runs) + NUGGET * np.eye(len(runs))), kernel(runs, points))
    return kernel(candidates, points) - known[:, : len(candidates)].T @ known, 1 + squares.mean(axis=1)
