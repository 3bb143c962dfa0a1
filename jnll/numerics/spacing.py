"""Choosing points that lie far apart."""

from typing import Any

import jax
import numpy as np

from jnll.numerics.rowwise import namespace


def far_apart(points: Any, count: int, first: Any = 0) -> Any:
    """Indices of points that each lie farthest from those before. They repeat once no distinct point is left."""
    xp = namespace(points)

    def step(state: tuple, _: None = None) -> tuple[tuple, Any]:
        last, gaps = state
        gaps = xp.minimum(gaps, xp.sum((points - points[last]) ** 2, axis=1))
        return (gaps.argmax(), gaps), last

    state, chosen = (first, xp.full(len(points), np.inf, points.dtype)), np.empty(count, int)
    if xp is not np:
        return jax.lax.scan(step, state, length=count)[1]
    for i in range(count):
        state, chosen[i] = step(state)
    return chosen
