"""Pareto fronts of points `(rows, objectives)`, where more is better in each."""

from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

SHARP_KNEE = 0.25  # of each objective's range: some point comes this near to the best in all
DECADE = 10


def times_beaten(points: np.ndarray) -> np.ndarray:
    """`(rows,)` how many others are as good in every objective, and better in one."""
    is_as_good = np.all(points[:, None] >= points, axis=2)
    return np.sum(is_as_good & ~is_as_good.T, axis=0)


def is_on_front(points: np.ndarray) -> np.ndarray:
    return times_beaten(points) == 0


def spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """The rows of up to so many different points: the best in each objective, and then always the farthest from all.

    At a sharp knee, an objective that spans decades counts by its logarithm, or most points would lie in its tail.
    """
    low, high, widths = abs(points).min(axis=0), abs(points).max(axis=0), np.ptp(points, axis=0)
    is_sharp = np.any(np.all(points.max(axis=0) - points <= SHARP_KNEE * widths, axis=1))
    is_wide = is_sharp & (np.ptp(np.sign(points), axis=0) == 0) & (DECADE * low < high)
    points = np.where(is_wide, np.sign(points) * np.log(abs(points) + high / DECADE**3 + ~is_wide), points)
    scaled = points / np.where(np.ptp(points, axis=0) > 0, np.ptp(points, axis=0), 1)
    chosen = list(dict.fromkeys(points.argmax(axis=0).tolist()))[:count]
    gaps = cdist(scaled, scaled[chosen]).min(axis=1)
    while len(chosen) < count and gaps.max() > 0:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(scaled - scaled[chosen[-1]], axis=1))
    return np.array(chosen)


def open_boxes(front: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper corners `(boxes, objectives)` that tile all that beats the reference and no point beats.

    The last objective is cut at each point's value, and each slab is tiled in the other objectives.
    """
    front = front[np.all(front > reference, axis=1)]
    if len(reference) == 1:
        return np.max(front, axis=0, initial=reference[0])[None], np.full((1, 1), np.inf)
    front = front[is_on_front(front)]
    cuts = np.unique(np.append(front[:, -1], [reference[-1], np.inf]))
    lower, upper = [], []
    for bottom, top in pairwise(cuts):
        low, high = open_boxes(front[front[:, -1] >= top, :-1], reference[:-1])
        lower.append(np.column_stack([low, np.full(len(low), bottom)]))
        upper.append(np.column_stack([high, np.full(len(high), top)]))
    return np.vstack(lower), np.vstack(upper)


def hypervolume(points: np.ndarray, reference: np.ndarray) -> float:
    """Of all that beats the reference and that some point beats."""
    top = np.max(np.vstack([points, reference]), axis=0)
    lower, upper = open_boxes(points, reference)
    return float(np.prod(top - reference) - np.prod(np.minimum(upper, top) - lower, axis=1).sum())
