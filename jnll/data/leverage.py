"""How far out a point lies, beside the runs.

Cross-validation scales the intervals to errors among the runs. At the corners of their box, where a search often ends,
the errors outgrow those intervals. So there the variance grows in proportion to the leverage: the squared distance from
the runs' mean, in their standard deviations. At a corner of an even design, that is three times a usual run's.
"""

from typing import Self

from flax import struct

from jnll.data.space import Space
from jnll.numerics.arrays import TINY, Array, xp


class Leverage(struct.PyTreeNode):
    floor: Array  # (n,) half the least value of an input that counts by its logarithm, and 0 for any other
    centre: Array  # (n,)
    weights: Array  # (n,) on the offsets from that, which give the outer runs a leverage of 1

    @classmethod
    def of(cls, x: Array, space: Space, tested: float = 0.9) -> Self:
        """Of the runs `(rows, n)`. Cross-validation counts as a test up to that quantile of their leverages."""
        floor = xp.where(space.logged, x.min(axis=0) / 2, 0)
        plain = _with_logs(x, floor)
        offsets, is_counted = plain - plain.mean(axis=0), (xp.ptp(x, axis=0) > 0) & ~space.categorical
        weights = is_counted / xp.where(is_counted, xp.ptp(plain, axis=0), 1)
        weights = weights / xp.where(is_counted, xp.std(weights * offsets, axis=0), 1)
        outer = xp.quantile(xp.sum((weights * offsets) ** 2, axis=1), tested)
        return cls(floor, plain.mean(axis=0), weights / xp.sqrt(xp.where(outer > TINY, outer, 1)))

    def widening(self, x: Array, most: float = 2.0) -> Array:
        """`(...)` the factor on a standard deviation at the points `(..., n)`. Farther out, the process knows best."""
        leverage = xp.sum((self.weights * (_with_logs(x, self.floor) - self.centre)) ** 2, axis=-1)
        return xp.sqrt(xp.clip(leverage, 1, most**2))


def _with_logs(x: Array, floor: Array) -> Array:
    return xp.where(floor > 0, xp.log(xp.where(floor > 0, xp.maximum(x, floor), 1)), x)
