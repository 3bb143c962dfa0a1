"""Where the simulation crashes, as far as its failed runs show."""

from collections.abc import Callable
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from jnll.data.space import Space
from jnll.model.model import Model

MOST_RUNS = 400
LENGTHS, FOCUSES = (0.15, 0.4, 1.0, 2.5), (0, 2)  # of the kernels that compete
NOISE = 0.003  # runs fail for a reason, so the same point would fail again


def chance_of_success(model: Model, space: Space) -> Callable[[np.ndarray], np.ndarray] | None:
    """A function of points `(rows, n)`, or None if no run has failed.

    It is a Gaussian process through +1 for success and -1 for failure, with the kernel that the evidence favours. Some
    kernels focus on the inputs in which the failed runs stand out.
    """
    if model.samples.failed is None or not len(model.samples.failed):
        return None
    good, bad = (space.unit(runs[:: 1 + len(runs) // MOST_RUNS]) for runs in (model.samples.x, model.samples.failed))
    runs, outcome = np.vstack([good, bad]), np.repeat([1.0, -1.0], [len(good), len(bad)])
    contrast = abs(good.mean(axis=0) - bad.mean(axis=0)) / (runs.std(axis=0) + 1e-9) + 1e-9

    def kernel(a: np.ndarray, rates: np.ndarray) -> np.ndarray:
        distances = 3**0.5 * cdist(a * rates, runs * rates)
        return 0.5 + (1 + distances) * np.exp(-distances)

    def fitted(length: float, focus: int) -> tuple:
        rates = contrast**focus / np.linalg.norm(contrast**focus) / length
        root = np.linalg.inv(np.linalg.cholesky(kernel(runs, rates) + NOISE * np.eye(len(runs))))
        size = np.mean((root @ outcome) ** 2)
        return np.log(root.diagonal()).sum() - len(runs) / 2 * np.log(size), rates, root, size

    _, rates, root, size = max((fitted(*setting) for setting in product(LENGTHS, FOCUSES)), key=lambda found: found[0])

    def chance(x: np.ndarray) -> np.ndarray:
        white = kernel(space.unit(x), rates) @ root.T
        return ndtr(white @ (root @ outcome) / np.sqrt(size * (1.5 + NOISE - np.sum(white**2, axis=1))))

    return chance
