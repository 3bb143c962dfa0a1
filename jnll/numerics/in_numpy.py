"""A function of many points in NumPy, a few at a time, so that its arrays stay small however many there are."""

from collections.abc import Callable

import numpy as np

from jnll.numerics.arrays import Array
from jnll.numerics.cores import blas_threads
from jnll.numerics.rowwise import concrete_float64
from jnll.progress import evaluated

NUMBERS = 2**17  # in each array: enough to outweigh the cost of a call, and few enough for the processor's cache
FEWEST_POINTS = 256


def in_chunks(function: Callable[[Array], Array], x: Array, width: int) -> np.ndarray:
    """Its results for the points `(..., n)`. It takes `(points, n)`, and works on `width` numbers for each."""
    points = np.asarray(x, float).reshape(-1, x.shape[-1])
    size = max(NUMBERS // max(width, 1), FEWEST_POINTS)
    table = points if len(points) else np.zeros((1, x.shape[-1]))  # for the shape of the results
    chunks = []

    # NumPy and SciPy each have a BLAS, whose idle threads would spin in the other's way.
    with blas_threads(1), concrete_float64(), np.errstate(all="ignore"):
        for start in range(0, len(table), size):
            chunks.append(function(table[start : start + size]))
            evaluated(len(chunks[-1]))
    results = np.concatenate(chunks)
    return results[: len(points)].reshape((*x.shape[:-1], *results.shape[1:]))
