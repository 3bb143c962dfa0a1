"""Ordinary kriging with a rough kernel and no warps, for outputs that no smooth function describes."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.gp.gradient_error import UNSEEN
from jnll.gp.indicators import Indicators
from jnll.gp.kernels.radial import half_squared_distances
from jnll.gp.priors import from_standard, log_normal, size_of
from jnll.gp.runs import Runs, padded
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, is_jax, is_traced, on_host, squared_lengths, xp
from jnll.numerics.cholesky import cholesky_of, whitened_by
from jnll.numerics.in_numpy import in_chunks
from jnll.numerics.precision import Precise, unshared
from jnll.numerics.rowwise import over_rows

STEPS = 40  # of Adam, towards the mode of the hyperparameters' posterior
LEARNING_RATE = 0.15
LEAST_NUGGET = 1e-6
PRIOR_VARIANCE = 2.0  # of the constant and the Matérn kernel together


class Matern(struct.PyTreeNode):
    """A constant plus a Matérn kernel of smoothness 3/2, with unit variance."""

    inverse_lengthscales: Array  # (n,) of inputs in the unit box
    overall: Array  # a factor on all of them
    nugget: Array

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(log_normal(0, 1.5, inputs), log_normal(-np.log(inputs) / 2, 1), log_normal(-5, 2.5))

    def __call__(self, a: Array, b: Array) -> Array:
        factors = self.overall * self.inverse_lengthscales
        r = xp.sqrt(6 * half_squared_distances(a * factors, b * factors) + LEAST_NUGGET**2)
        return 1 + (1 + r) * xp.exp(-r)

    def factor(self, x: Array, has_value: Array) -> Array:
        """The Cholesky factor of the runs' covariance."""
        noise = xp.where(has_value > 0, self.nugget + LEAST_NUGGET, UNSEEN)
        return cholesky_of(xp.diag(noise) + self(x, x))


class Conditioned(struct.PyTreeNode):
    """Its variances are shares of the process's own."""

    kernel: Matern
    runs: Array  # (rows, n)
    has_value: Array
    weights: Array

    def mean(self, x: Array) -> Array:
        """At one point."""
        return self.kernel(x[None], self.runs)[0] @ self.weights

    def variance(self, x: Array) -> Array:
        """At the points `(points, n)`."""
        whitened = whitened_by(self.kernel.factor(self.runs, self.has_value), self.kernel(self.runs, x))
        return PRIOR_VARIANCE - squared_lengths(whitened.T)

    def covariance(self, a: Array, b: Array) -> Array:
        factor = self.kernel.factor(self.runs, self.has_value)
        of_a, of_b = (whitened_by(factor, self.kernel(self.runs, x)) for x in (a, b))
        return self.kernel(a, b) - of_a.T @ of_b


class Kriged(NamedTuple):
    process: Conditioned
    left_out: Array  # (rows,) each run's prediction by all others
    deviation: Array  # (rows,) of those, as a share of the process's own


def kriged(runs: Runs, is_tuned_on: Array) -> Kriged:
    """With the hyperparameters from some of the runs only."""
    import optax  # not needed to predict

    prior, y = Matern.prior(runs.x.shape[1]), runs.has_value * runs.y
    optimiser = optax.adam(optax.cosine_decay_schedule(LEARNING_RATE, STEPS))

    def precision_of(kernel: Matern, has_value: Array) -> Array:
        root = whitened_by(kernel.factor(runs.x, has_value), jnp.eye(len(y)))
        return root.T @ root

    def step(state: tuple[jax.Array, Any], _: None) -> tuple[tuple[jax.Array, Any], None]:
        """The variance is profiled out, and the likelihood's derivative by the covariance is known."""
        position, memory = state
        precision = precision_of(from_standard(prior, position), is_tuned_on)
        weights = precision @ (is_tuned_on * y)
        by_covariance = (precision - weights[:, None] * weights * is_tuned_on.sum() / (weights @ (is_tuned_on * y))) / 2

        def surrogate(position: Array) -> Array:
            kernel = from_standard(prior, position)
            of_noise = kernel.nugget * jnp.trace(by_covariance)
            return jnp.vdot(by_covariance, kernel(runs.x, runs.x)) + of_noise + position @ position / 2

        updates, memory = optimiser.update(jax.grad(surrogate)(position), memory)
        return (position + jnp.asarray(updates), memory), None

    start = jnp.zeros(size_of(prior))
    kernel = from_standard(prior, jax.lax.scan(step, (start, optimiser.init(start)), length=STEPS)[0][0])
    precision = precision_of(kernel, runs.has_value)
    weights, variances = runs.has_value * (precision @ y), 1 / precision.diagonal()
    deviation = jnp.sqrt(variances - (1 - runs.has_value) * (UNSEEN - kernel.nugget))
    return Kriged(Conditioned(kernel, runs.x, runs.has_value, weights), y - precision @ y * variances, deviation)


class Kriging(Predictor):
    indicators: Indicators
    process: Precise[Conditioned]
    scale: Array  # of Student's t in the standard output, where the process has its whole variance
    unseen: BlindSpots

    def mean(self, x: Array) -> Array:
        return self.chart.scaling.output(over_rows(_mean, self.process, self._features(x)))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        scaling = self.chart.scaling
        packed = over_rows(_mean_and_gradient, self.process, self._features(x))
        by_scaled = packed[..., 1 : 1 + x.shape[-1]] * self.indicators.is_number
        return scaling.output(packed[..., 0]), by_scaled * scaling.deviation / scaling.stretch(x)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        share = xp.maximum(self._variance(self._features(x)), LEAST_NUGGET)
        variance = self.scale**2 * (share + noise * self._nugget) + self.unseen.variance(x)
        return Predictive.student(self.mean(x), self.chart.scaling.deviation * xp.sqrt(variance))

    def covariance(self, a: Array, b: Array) -> Array:
        own = self.scale**2 * self._covariance(self._features(a), self._features(b))
        return student.VARIANCE * (own + self.unseen.features(a) @ self.unseen.features(b).T)

    def noise(self, x: Array) -> Array:
        return self.chart.scaling.deviation * self.scale * xp.sqrt(self._nugget) + xp.zeros_like(x[..., 0])

    @property
    def blind_spots(self) -> BlindSpots:
        return self.unseen

    @property
    def _nugget(self) -> Array:
        return self.process.high.kernel.nugget.astype(float)

    def _variance(self, features: Array) -> Array:
        if is_jax(features) or is_traced(self.process):
            return over_rows(_variance, self.process, features)
        whole = on_host(self.process).whole()
        return in_chunks(whole.variance, features, width=len(whole.runs))

    def _covariance(self, a: Array, b: Array) -> Array:
        if is_jax((a, b)) or is_traced(self.process):
            both = jnp.asarray(jnp.vstack([a, b]), float)
            return unshared(self.process).apply(lambda whole, x: whole.covariance(x[: len(a)], x[len(a) :]), both)
        whole = on_host(self.process).whole()
        return in_chunks(lambda points: whole.covariance(points, b), a, width=len(b))

    def _features(self, x: Array) -> Array:
        return padded(self.indicators(self.chart.scaling.forward(x)), self.process.high.runs.shape[1])


def _mean(process: Precise[Conditioned], x: Array) -> Array:
    return process.apply(Conditioned.mean, x)


def _mean_and_gradient(process: Precise[Conditioned], x: Array) -> Array:
    return jnp.append(*jax.value_and_grad(_mean, argnums=1)(process, x))


def _variance(process: Precise[Conditioned], x: Array) -> Array:
    return process.apply(lambda whole, x: whole.variance(x[None])[0], x)
