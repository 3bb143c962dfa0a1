"""Choosing points that lie far apart."""

import numpy as np

from jnll.numerics.arrays import Array, scan, take, xp


def far_apart(points: Array, count: int, first: Array | np.integer | int = 0) -> Array:
    """Indices of points that each lie farthest from those before. They repeat once no distinct point is left."""

    def step(state: tuple, _: Array) -> tuple[tuple, Array]:
        last, squared_gaps = state
        squared_gaps = xp.minimum(squared_gaps, xp.sum((points - take(points, last)) ** 2, axis=1))
        return (squared_gaps.argmax(), squared_gaps), last

    return scan(step, (first, xp.full_like(points[:, 0], np.inf)), np.arange(count))
