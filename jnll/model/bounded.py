"""An output with a floor, a ceiling or both. No prediction and no interval passes them."""

import numpy as np
from flax import struct

from jnll.model.predictive import NEVER, Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.model.wrapper import Wrapper
from jnll.numerics.arrays import Array, Scalar, xp


class Limits(struct.PyTreeNode):
    """Each array has the floor first, and then the ceiling."""

    ends: Array  # (2,)
    apply: Array  # (2,) whether each is one

    def clip(self, y: Array) -> Array:
        y = xp.where(self.apply[0] & (y < self.ends[0]), self.ends[0], y)
        return xp.where(self.apply[1] & (y > self.ends[1]), self.ends[1], y)


class ClippedCurve(QuantileCurve):
    """All that the curve has beyond a limit lies on it, as a point mass."""

    curve: QuantileCurve
    limits: Limits

    def __call__(self, score: Scalar) -> Array:
        return self.limits.clip(self.curve(score))

    def score(self, y: Array) -> Array:
        return self._within(y, self.curve.score(y), -NEVER, NEVER)

    def cdf(self, y: Array) -> Array:
        return self._within(y, self.curve.cdf(y), 0, 1)

    def log_density(self, y: Array) -> Array:
        return self._within(y, self.curve.log_density(y), -np.inf, -np.inf)

    def mass(self, y: Array) -> Array:
        is_floor, is_ceiling = (self.limits.apply[end] & (y == self.limits.ends[end]) for end in range(2))
        at_most, exactly = self.curve.cdf(y), self.curve.mass(y)
        mass = xp.where(is_ceiling, 1, at_most) - xp.where(is_floor, 0, at_most - exactly)
        return xp.where(self.limits.clip(y) == y, mass, 0)

    def bracket(self, score: Scalar) -> tuple[Array, Array]:
        low, high = self.curve.bracket(score)
        return self.limits.clip(low), self.limits.clip(high)

    def _within(self, y: Array, inside: Array, below: float, above: float) -> Array:
        is_below = self.limits.apply[0] & (y < self.limits.ends[0])
        is_at_top = self.limits.apply[1] & (y >= self.limits.ends[1])
        return xp.where(is_below, below, xp.where(is_at_top, above, inside))


class Bounded(Wrapper):
    """Another predictor, clipped."""

    limits: Limits

    @classmethod
    def of(cls, free: Predictor, limits: Limits) -> "Bounded":
        return cls(free.chart, free, limits)

    def bent(self, y: Array) -> Array:
        return self.limits.clip(y)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        mean, gradient = self.free.mean_and_gradient(x)
        clipped = self.limits.clip(mean)
        return clipped, gradient * (clipped == mean)[..., None]

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        free = self.free.predictive(x, noise)
        share = self._share_inside(free)
        curve = ClippedCurve(free.curve, self.limits)
        return Predictive(self.limits.clip(free.prediction), share * free.scale, share * free.local_scale, curve)

    def covariance(self, a: Array, b: Array) -> Array:
        share_a, share_b = (self._share_inside(self.free.predictive(x)) for x in (a, b))
        return share_a[:, None] * share_b * self.free.covariance(a, b)

    def noise(self, x: Array) -> Array:
        return self._share_inside(self.free.predictive(x)) * self.free.noise(x)

    def _share_inside(self, free: Predictive) -> Array:
        """Of the interval within two scores of the median."""
        low, high = free.curve.bracket(-2.0)[0], free.curve.bracket(2.0)[1]
        inside = self.limits.clip(high) - self.limits.clip(low)
        return xp.where(high > low, inside / xp.where(high > low, high - low, 1), 1)
