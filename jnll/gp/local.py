"""A Gaussian process for the surroundings of one run, which resolves what a model of the whole box is too coarse for.

It is a quadratic plus a Matérn kernel, in learned coordinates that may be stretched and turned, as in a narrow valley.
Far runs count for less, as a Taylor series' remainder grows. The output is warped by a learned power.
"""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from flax import struct

from jnll.data.space import Space
from jnll.gp.priors import from_standard, log_normal, normal, size_of
from jnll.gp.runs import padded
from jnll.model.chart import Chart
from jnll.model.predictive import NORMAL_DEVIATION, Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics.adam import adam
from jnll.numerics.arrays import TINY, Array, Scalar, xp
from jnll.numerics.compiling import run
from jnll.numerics.rowwise import concrete_float64

NEAR = 2  # runs for each input, and as many more, that the hyperparameters must above all predict
FAR_WEIGHT = 0.2  # of the other runs in the likelihood
ROW_STEP = 24  # rows are padded to a multiple of this
FEWEST_KEPT = 48  # of the nearest runs, or twice the near ones
STARTS = 6  # of the search for the hyperparameters
TREND = 4.0  # the variance of the constant, the plane and the bowl
JITTER = 1e-12
STEP = 1e-5  # of finite differences, in the near runs' distance


class Shape(struct.PyTreeNode):
    """The hyperparameters. Distances are in that of the near runs, and costs in their median excess over the least."""

    log_scales: Array  # (n,)
    shears: Array  # (n, n)
    curvature: Array  # the size of a quadratic that is no bowl
    amplitude: Array  # and of the Matérn kernel
    length: Array
    noise: Array
    remainder: Array  # what the noise grows by, with the cube of the distance
    power: Array
    offset: Array

    @classmethod
    def prior(cls, n: int) -> Self:
        return cls(
            log_scales=normal(0, 1.4 * min(1, (4 / n) ** 0.5), n),
            shears=normal(0, min(n**-0.5, 2 / n), n, n),
            curvature=log_normal(-0.5, 2),
            amplitude=log_normal(-1, 2.5),
            length=log_normal(0.3, 1),
            noise=log_normal(-7, 3),
            remainder=log_normal(-4, 2),
            power=normal(0.8, 0.9),
            offset=log_normal(-0.5, 1.5),
        )

    def coordinates(self, offsets: Array) -> Array:
        identity = np.eye(len(self.shears))
        return offsets * xp.exp(self.log_scales - self.log_scales.mean()) @ (identity + self.shears * (1 - identity))

    def kernel(self, products: Array, of_a: Array, of_b: Array) -> Array:
        """From the inner products of two points' coordinates, and their squared lengths."""
        r = xp.sqrt(5 * xp.maximum(of_a + of_b - 2 * products, 0) + JITTER) / self.length
        matern = (1 + r + r**2 / 3) * xp.exp(-r)
        return TREND * (1 + products + of_a * of_b) + (self.curvature * products) ** 2 + self.amplitude**2 * matern

    def between(self, a: Array, b: Array) -> Array:
        return self.kernel(a @ b.T, xp.sum(a**2, axis=1)[:, None], xp.sum(b**2, axis=1))

    def of_runs(self, z: Array) -> Array:
        covariance = self.between(z, z)
        noise = self.noise**2 + self.remainder**2 * xp.sum(z**2, axis=1) ** 3 + JITTER * covariance.diagonal()
        return covariance + xp.diag(noise)

    def warped(self, cost: Array) -> Array:
        """After Box and Cox, with 0 and 1 kept. Below the least cost, it goes on straight."""
        curved = xp.expm1(self.power * xp.log1p(xp.maximum(cost, 0) / self.offset))
        return (curved + self.power * xp.minimum(cost, 0) / self.offset) / self._top

    def unwarped(self, t: Array) -> Array:
        curved = xp.expm1(xp.log1p(xp.maximum(xp.maximum(t, 0) * self._top, JITTER - 1)) / self.power)
        return self.offset * (curved + xp.minimum(t, 0) * self._top / self.power)

    def log_slope(self, cost: Array) -> Array:
        bend = (self.power - 1) * xp.log1p(xp.maximum(cost, 0) / self.offset)
        return bend + xp.log(self.power / self.offset / self._top)

    @property
    def _top(self) -> Array:
        return xp.expm1(self.power * xp.log1p(1 / self.offset))


class LocalProcess(Predictor):
    """Of NumPy's points. It serves searches alone, and is never saved."""

    space: Space
    centre: np.ndarray  # (n,) in the unit cube
    reach: float  # of the near runs
    shape: Shape
    runs: np.ndarray  # their coordinates
    whitening: np.ndarray  # the inverse of their covariance's Cholesky factor
    whitened: np.ndarray  # their warped costs
    deviation: float  # of the process
    best: float  # the output at a cost of 0
    unit: float  # and its change for a cost of 1, which is negative if the output is to be high

    @classmethod
    def around(cls, centre: np.ndarray, x: np.ndarray, y: np.ndarray, sign: int, space: Space, chart: Chart) -> Self:
        """For a search that makes `sign * y` high."""
        centre = space.unit(centre)
        offsets, n = (space.unit(x) - centre)[:, space.free], int(space.free.sum())
        distances, near = np.linalg.norm(offsets, axis=1), min(NEAR * (n + 1) + 1, len(x))
        rows = np.argsort(-distances, stable=True)[-max(FEWEST_KEPT, 2 * near) :]
        reach, best = 0.7 * distances[rows[-near]] or 1.0, sign * np.max(sign * y[rows])
        excess = sign * (best - y[rows])
        size = float(np.median(excess[excess > 0][1 - near :])) if excess.any() else 1.0
        weights = np.where(np.arange(len(rows)) < len(rows) - near, FAR_WEIGHT, 1)

        count = len(rows) + -len(rows) % ROW_STEP
        starts = np.random.default_rng(len(x)).normal(size=(STARTS, size_of(Shape.prior(n)))) * min(1 / 2, 2 / n)
        arrays = padded(offsets[rows] / reach, count, n), padded(excess / size, count), padded(weights, count)
        with concrete_float64():
            shape, variance = jax.device_get(run(_likeliest, starts, *arrays))
        z = shape.coordinates(offsets[rows] / reach)
        whitening = scipy.linalg.solve_triangular(np.linalg.cholesky(shape.of_runs(z)), np.eye(len(z)), lower=True)
        whitened = whitening @ shape.warped(excess / size)
        return cls(chart, space, centre, reach, shape, z, whitening, whitened, variance**0.5, best, -sign * size)

    def mean(self, x: Array) -> Array:
        return self.predictive(x).prediction

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """At one point."""
        steps = STEP * self.reach * self.space.stretch(np.asarray(x)) + ~self.space.free
        ahead, behind = np.reshape(self.mean(x + np.vstack([np.diag(steps), -np.diag(steps)])), (2, -1))
        return self.mean(x), (ahead - behind) / (2 * steps)

    def predictive(self, x: Array, noise: bool = False) -> Predictive:
        z, explained = self._explained(x)
        squares = np.sum(z**2, axis=1)
        variance = np.maximum(self.shape.kernel(squares, squares, squares) - np.sum(explained**2, axis=1), JITTER)
        t, scale = (
            np.reshape(one, x.shape[:-1]) for one in (explained @ self.whitened, self.deviation * variance**0.5)
        )
        curve = _Unwarped(self.shape, t, (scale + TINY) / NORMAL_DEVIATION, self.best, self.unit)
        local_scale = abs(self.unit) * curve.scale / np.exp(self.shape.log_slope(self.shape.unwarped(t)))
        return Predictive(curve(0.0), curve.scale, local_scale, curve)

    def covariance(self, a: Array, b: Array) -> Array:
        """Only in proportion, since it is that of the warped output."""
        (of_a, explained_a), (of_b, explained_b) = self._explained(a), self._explained(b)
        return self.shape.between(of_a, of_b) - explained_a @ explained_b.T

    def noise(self, x: Array) -> Array:
        """In the same proportion."""
        return self.chart.scaling.deviation * self.shape.noise + 0 * x[..., 0]

    def _explained(self, x: Array) -> tuple[Array, Array]:
        offsets = (self.space.unit(np.atleast_2d(x)) - self.centre)[:, self.space.free]
        z = self.shape.coordinates(offsets / self.reach)
        return z, self.shape.between(z, self.runs) @ self.whitening.T


class _Unwarped(QuantileCurve):
    shape: Shape
    location: Array
    scale: Array
    best: float
    unit: float

    def __call__(self, score: Scalar) -> Array:
        return self.best + self.unit * self.shape.unwarped(self.location + np.sign(self.unit) * self.scale * score)

    def score(self, y: Array) -> Array:
        return np.sign(self.unit) * (self.shape.warped((y - self.best) / self.unit) - self.location) / self.scale


def _likeliest(starts: Array, offsets: Array, costs: Array, weights: Array) -> tuple[Shape, Array]:
    """With the process's variance. The runs come farthest first, and each is predicted from those before it."""
    prior, is_run = Shape.prior(offsets.shape[1]), weights > 0

    def loss(position: Array) -> tuple[Array, Array]:
        shape = from_standard(prior, position)
        covariance = jnp.where(is_run[:, None] & is_run, shape.of_runs(shape.coordinates(offsets)), jnp.eye(len(costs)))
        root = jnp.linalg.cholesky(covariance)
        variance = (
            weights @ jax.scipy.linalg.solve_triangular(root, shape.warped(costs), lower=True) ** 2 / weights.sum()
        )
        by_run = jnp.log(variance + TINY) / 2 + jnp.log(root.diagonal()) - shape.log_slope(costs)
        return weights @ by_run + position @ position / 2, variance

    def gradient(position: Array) -> tuple[Array, tuple[Array, ...]]:
        (value, variance), slopes = jax.value_and_grad(loss, has_aux=True)(position)
        return jnp.nan_to_num(slopes), (position, value, variance)

    def path(start: Array) -> tuple[Array, ...]:
        return adam(gradient, start, steps=30, rate=0.3, last_share=0.05, b1=0.8, b2=0.95)[1]

    positions, values, variances = jax.lax.map(path, starts)
    best = jnp.unravel_index(jnp.nanargmin(values), values.shape)
    return from_standard(prior, positions[best]), variances[best]
