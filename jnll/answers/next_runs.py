"""Where to run the simulation next."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jax import Array
from scipy.spatial.distance import cdist

from jnll.answers.box import Box, Fixed, even_points
from jnll.errors import InputError, require_count
from jnll.model.kernel import Kernel
from jnll.model.maps.scaling import Scaling
from jnll.model.model import Model
from jnll.model.spread import KernelSpread
from jnll.numerics.rowwise import over_rows

__all__ = ["suggest"]

CANDIDATES, REFERENCES, MOST_RUNS = 2048, 1024, 2500
MOST_SUGGESTIONS = 1000
SPAN = 1.0  # the mean squared distance between two points of the box, in kernel lengths
NUGGET = 1e-5


def suggest(model: Model, count: int, seed: int = 0, *, fixed: Fixed = None) -> np.ndarray:
    """`(count, n)` inputs within the bounds where new runs would cut the error most, the best first.

    The error is modelled as a Gaussian process that is larger where f is steep. Each run in turn takes the
    most off its mean variance over the box, given the runs before.
    `fixed` maps names or indices of inputs to values to keep.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(20), method=jnll.ActiveSubspace())
    >>> suggest(model, 5).shape
    (5, 8)
    """
    require_count("count", count, most=MOST_SUGGESTIONS)
    whole, box = Box.of(model), Box.of(model, fixed)
    if not box.free.any():
        raise InputError("Every input is fixed, so there is nothing to choose.")
    n = len(box.free)
    references = box.inputs(even_points(REFERENCES, n, seed))
    candidates = box.inputs(np.sin(np.pi / 2 * even_points(CANDIDATES, n, seed + 1)) ** 2)  # more of them near faces

    grad = model.gradient(references) * whole.stretch(references)
    grad /= np.sqrt(np.mean(grad**2)) or 1
    steepness = 1 + np.mean(grad**2, axis=1)
    features = _features(model, grad)
    length = np.sqrt(2 * features(whole.inputs(even_points(REFERENCES, n, seed))).var(axis=0).sum() / SPAN)

    def covariance(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (1 + cdist(features(a), features(b), "sqeuclidean") / (2 * length) ** 2) ** -2

    runs = model.samples.x[:: 1 + len(model.samples) // MOST_RUNS]
    factor = np.linalg.cholesky(covariance(runs, runs) + NUGGET * np.eye(len(runs)))
    known, known_there = (np.linalg.solve(factor, covariance(runs, points)) for points in (candidates, references))
    across = covariance(candidates, references) - known.T @ known_there
    variance = 1 - np.sum(known**2, axis=0)
    chosen: list[int] = []
    for _ in range(count):
        gains = across**2 @ steepness / (variance + NUGGET)
        gains[chosen] = -np.inf
        best = int(gains.argmax())
        deviation = np.sqrt(variance[best] + NUGGET)
        lesson = (covariance(candidates[[best]], candidates)[0] - known[:, best] @ known) / deviation
        across, variance = across - np.outer(lesson, across[best] / deviation), np.maximum(variance - lesson**2, 0)
        known, chosen = np.vstack([known, lesson]), [*chosen, best]
    return candidates[chosen]


def _features(model: Model, grad: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Coordinates in which the error varies alike in every direction.

    The default fit has learned them for its kernel term. For other models, the error is taken to vary
    fastest along the inputs where f does.
    """
    if isinstance(model._spread, KernelSpread):
        return partial(over_rows, _kernel_features, (model._spread.kernel, model._surrogate.scaling))
    return lambda x: Box.of(model).unit(x) * (np.mean(grad**2, axis=0) + 1e-3) ** 0.25


def _kernel_features(parts: tuple[Kernel, Scaling], x: Array) -> Array:
    kernel, scaling = parts
    return kernel.features(scaling.forward(x))
