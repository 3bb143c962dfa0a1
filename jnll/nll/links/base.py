"""What all links share: they work on standardised coordinates and values."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from flax import struct

from jnll.data.arrays import as_floats
from jnll.data.samples import Samples
from jnll.numerics.arrays import Array, is_traced, xp

Curve = Callable[[Array], Array]  # a pytree that takes one point, (active,), to a scalar


class Standardised(struct.PyTreeNode):
    curve: Curve
    centre: Array
    spread: Array
    mean: Array
    deviation: Array

    def __call__(self, t: Array) -> Array:
        return self.mean + self.deviation * self.curve((t - self.centre) / self.spread)


class Link(ABC):
    """The settings of a regression."""

    def fit(self, t: Array, y: Array, seed: Array | int = 0) -> Curve:
        """The curve through coordinates `(rows, active)` and values `(rows,)`, as a function of one point."""
        if not is_traced((t, y, seed)):
            points = Samples(as_floats(t, "t").reshape(len(t), -1), y)
            t, y = points.x, points.y
        t = xp.reshape(t, (len(t), -1))
        centre = t.mean(axis=0)
        spread = xp.where(xp.ptp(t, axis=0) > 0, t.std(axis=0), 1)
        mean = xp.mean(y)
        deviation = xp.where(xp.std(y) > 0, xp.std(y), 1)
        curve = self._fit((t - centre) / spread, (y - mean) / deviation, seed)
        return Standardised(curve, centre, spread, xp.asarray(mean), deviation)

    @abstractmethod
    def _fit(self, t: Array, y: Array, seed: Array | int) -> Curve: ...
