"""A point mass: an output that never varies, or the part of a mixture for a floor that begins at an edge."""

import numpy as np

from jnll.model.predictive import NEVER, Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array, Scalar, xp


class PointMass(QuantileCurve):
    value: Array

    def __call__(self, score: Scalar) -> Array:
        return self.value + xp.zeros_like(score)

    def score(self, y: Array) -> Array:
        return xp.where(y < self.value, -NEVER, NEVER)

    def cdf(self, y: Array) -> Array:
        return 1.0 * (y >= self.value)

    def log_density(self, y: Array) -> Array:
        return xp.full_like(y + self.value, -np.inf)

    def mass(self, y: Array) -> Array:
        return 1.0 * (y == self.value)


class Constant(Predictor):
    value: Array

    def mean(self, x: Array) -> Array:
        return self.value + self.noise(x)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.mean(x), xp.zeros_like(x)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        return Predictive(self.mean(x), self.noise(x), self.noise(x), PointMass(self.mean(x)))

    def covariance(self, a: Array, b: Array) -> Array:
        return self.noise(a)[:, None] * self.noise(b)

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        return self.mean(x) + xp.zeros_like(stretch)

    def noise(self, x: Array) -> Array:
        return xp.zeros_like(x[..., 0])
