"""Choosing points that lie far apart."""

import numpy as np


def far_apart(points: np.ndarray, count: int, first: int = 0) -> list[int]:
    """Indices of points that each lie farthest from those before. They repeat once no distinct point is left."""
    chosen, gaps = [first], np.full(len(points), np.inf)
    while len(chosen) < count:
        gaps = np.minimum(gaps, np.sum((points - points[chosen[-1]]) ** 2, axis=1))
        chosen.append(int(gaps.argmax()))
    return chosen
