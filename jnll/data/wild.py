"""Numbers so far from the rest that they would spoil any scale, such as a failure coded as 1e30."""

import numpy as np

from jnll.numerics.arrays import Array, Flag, Scalar, take, xp

GAP = 200.0  # how many times farther from the median than all the rest
MOST_WILD = 0.4  # of the runs


def wild(values: Array, gap: Scalar = GAP) -> Array:
    """Which of `(rows,)` lie beyond such a gap. NaN is not wild, and nor is the top of values that span decades."""
    is_known = ~xp.isnan(values)
    median = xp.nanmedian(xp.where(is_known.any(), values, 0))
    distances = xp.where(is_known, xp.abs(values - median), 0)
    far, outwards = take((distances, xp.where(is_known, values, median)), xp.argsort(distances))

    # A cut may come after any of the values, in order of their distance from the median.
    leaves_few = np.arange(len(values) - 1, 0, -1) <= MOST_WILD * is_known.sum()
    is_gap = (far[1:] / gap > far[:-1]) & (far[:-1] > 0)
    is_cut = leaves_few & is_gap & ~_continues_decades(outwards)
    return distances >= xp.min(xp.where(is_cut, far[1:], np.inf))


def wild_values(y: Array, sweeps: Flag = False) -> Array:
    """In sweeps, one strong input can set a few good runs far apart, so the gap must be wider still."""
    return wild(y, xp.where(sweeps, GAP**2, GAP))


def wild_gradients(grad: Array, is_counted: Array) -> Array:
    is_known = ~xp.isnan(grad)
    sizes = xp.max(xp.where(is_known, xp.abs(grad), 0), axis=1)
    return wild(xp.where(is_counted & is_known.any(axis=1), sizes, np.nan))


def _continues_decades(values: Array) -> Array:
    """For each but the first: whether it passes those before by a smaller factor than they span, with their sign."""
    following = values[1:]
    lowest = xp.minimum.accumulate(values)[:-1]
    highest = xp.maximum.accumulate(values)[:-1]
    small = xp.minimum(abs(lowest), abs(highest))
    large = xp.maximum(abs(lowest), abs(highest))
    has_their_sign = (xp.sign(lowest) * xp.sign(highest) > 0) & (xp.sign(following) == xp.sign(lowest))
    narrowness = small / xp.where(large > 0, large, 1)
    return has_their_sign & (xp.abs(following) > large) & (xp.abs(following) * narrowness < large)
