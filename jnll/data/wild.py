"""Numbers so far from the rest that they would spoil any scale, such as a failure coded as 1e30."""

from typing import Any

import numpy as np

from jnll.numerics.rowwise import namespace

GAP = 200.0  # how many times farther from the median than all the rest
MOST_WILD = 0.4  # of the runs


def wild(values: Any, gap: Any = GAP) -> Any:
    """Which of `(rows,)` lie beyond such a gap. NaN is not wild, and nor is the top of values that span decades."""
    xp, known = namespace(values, gap), values == values
    median = xp.nanmedian(xp.where(known.any(), values, 0))
    distances = xp.where(known, abs(values - median), 0)
    order = xp.argsort(distances)
    far, ordered = distances[order], xp.where(known, values, median)[order]
    lowest, highest = (xp.maximum.accumulate(sign * ordered)[:-1] * sign for sign in (-1, 1))
    small, large = xp.minimum(abs(lowest), abs(highest)), xp.maximum(abs(lowest), abs(highest))
    one_sign = (xp.sign(lowest) * xp.sign(highest) >= 0) & (xp.sign(ordered[1:]) == xp.sign(lowest + highest))
    decades = (
        one_sign & (abs(ordered[1:]) > large) & (abs(ordered[1:]) * (small / xp.where(large > 0, large, 1)) < large)
    )
    few = np.arange(len(values) - 1, 0, -1) <= MOST_WILD * known.sum()
    cuts = few & (far[1:] / gap > far[:-1]) & (far[:-1] > 0) & ~(decades & (small > 0))
    return distances >= xp.min(xp.where(cuts, far[1:], np.inf))


def wild_values(y: Any, sweeps: Any = False) -> Any:
    """In sweeps, one strong input can set a few good runs far apart, so the gap must be wider still."""
    return wild(y, namespace(sweeps).where(sweeps, GAP**2, GAP))


def wild_gradients(grad: Any, counted: Any) -> Any:
    xp, known = namespace(grad, counted), grad == grad
    sizes = xp.max(xp.where(known, abs(grad), 0), axis=1)
    return wild(xp.where(counted & known.any(axis=1), sizes, np.nan))
