"""What all links share: they work on standardised coordinates and values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from flax import struct
from jax import Array

from jnll.data.arrays import as_floats
from jnll.data.samples import Samples

Curve = Callable[[Array], Array]  # a pytree that takes one point, (active,), to a scalar


class Standardised(struct.PyTreeNode):
    curve: Curve
    centre: Any
    spread: Any
    mean: Any
    deviation: Any

    def __call__(self, t: Array) -> Array:
        return self.mean + self.deviation * self.curve((t - self.centre) / self.spread)


class Link(ABC):
    """The settings of a regression."""

    def fit(self, t: Any, y: Any, seed: int = 0) -> Curve:
        """The curve through coordinates `(rows, active)` and values `(rows,)`, as a function of one point."""
        t = as_floats(t, "t")
        points = Samples(t.reshape(len(t), -1), y)
        centre, spread = points.x.mean(axis=0), np.where(np.ptp(points.x, axis=0) > 0, points.x.std(axis=0), 1)
        mean, deviation = points.y.mean(), points.y.std() or 1.0
        curve = self._fit((points.x - centre) / spread, (points.y - mean) / deviation, seed)
        return Standardised(curve, centre, spread, np.asarray(mean), np.asarray(deviation))

    @abstractmethod
    def _fit(self, t: np.ndarray, y: np.ndarray, seed: int) -> Curve: ...
