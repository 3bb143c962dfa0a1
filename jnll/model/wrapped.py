"""An angle: a smooth output that is reported within one turn."""

import numpy as np
from flax import struct

from jnll.model.predictive import ImplicitCurve, Predictive, QuantileCurve
from jnll.model.wrapper import Wrapper
from jnll.numerics.arrays import Array, Scalar, xp

TURNS = np.arange(-2.0, 3.0)  # about the prediction's own. An error beyond them counts as spread evenly.


class Circle(struct.PyTreeNode):
    start: Array
    period: Array

    def offset(self, y: Array) -> Array:
        """The whole turns that y lies beyond the start, in its units."""
        return self.period * xp.floor((y - self.start) / self.period)


class WrappedCurve(ImplicitCurve):
    curve: QuantileCurve
    circle: Circle
    offset: Array  # of the prediction

    def cdf(self, y: Array) -> Array:
        start, period = self.circle.start, self.circle.period
        inside = xp.clip(y, start, start + period)
        below, at_starts, beyond = self._free_cdf(inside)
        return xp.sum(below - at_starts, axis=0) + beyond * (inside - start) / period

    def log_density(self, y: Array) -> Array:
        logs = self.curve.log_density(self._copies(y))
        density = xp.exp(logs).sum(axis=0) + self._free_cdf(y)[2] / self.circle.period
        return xp.where(self.circle.offset(y) == 0, xp.log(density), -np.inf)

    def bracket(self, score: Scalar) -> tuple[Array, Array]:
        start = self.circle.start + xp.zeros_like(self.offset + score)
        return start, start + self.circle.period

    def _copies(self, y: Array) -> Array:
        """`(turns, ...)` of y."""
        moved = y + self.offset
        return moved + self.circle.period * TURNS.reshape(-1, *[1] * moved.ndim)

    def _free_cdf(self, y: Array) -> tuple[Array, Array, Array]:
        """At each copy of y, and at the start of its turn; and the probability that lies in none of those turns."""
        starts = self._copies(self.circle.start + xp.zeros_like(y))
        below = self.curve.cdf(xp.concatenate([self._copies(y), starts, starts[-1:] + self.circle.period]))
        return below[: len(TURNS)], below[len(TURNS) : -1], 1 - below[-1] + below[len(TURNS)]


class Wrapped(Wrapper):
    """Its scales, covariance and noise are measured round the circle."""

    circle: Circle

    def bent(self, y: Array) -> Array:
        return y - self.circle.offset(y)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        mean, gradient = self.free.mean_and_gradient(x)
        return self.bent(mean), gradient

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        free = self.free.predictive(x, noise)
        offset = self.circle.offset(free.prediction)
        return free.replace(prediction=free.prediction - offset, curve=WrappedCurve(free.curve, self.circle, offset))

    def covariance(self, a: Array, b: Array) -> Array:
        return self.free.covariance(a, b)

    def noise(self, x: Array) -> Array:
        return self.free.noise(x)
