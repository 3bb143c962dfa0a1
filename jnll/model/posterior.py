"""The default fit's one posterior: a weighted set of draws, each a Gaussian process between two warps."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jnll.model.maps.indicators import Indicators
from jnll.model.maps.warp import Warp
from jnll.model.process import JITTER, Process, sure_factor

REWEIGHTINGS = 3


def agreed(outputs: Any, weights: Any) -> Any:
    """The centre of the draws' outputs `(draws, ...)`: a few steps from their mean to that of a Cauchy distribution.

    Beyond the runs a single draw can run away, and would take a plain mean with it. Unlike a median, this is smooth.
    """
    shares = weights = weights.reshape(-1, *[1] * (outputs.ndim - 1))
    for _ in range(REWEIGHTINGS):
        squares = (outputs - (shares * outputs).sum(axis=0)) ** 2
        shares = weights / (1 + squares / ((shares * squares).sum(axis=0) + 1e-30))
        shares = shares / shares.sum(axis=0)
    return (shares * outputs).sum(axis=0)


class Draw(struct.PyTreeNode):
    """One setting of the hyperparameters, conditioned on the runs."""

    inputs: Warp
    output: Warp
    process: Process
    noise: Any  # the variance of a new value
    heights: Any  # (rows,) the weights of the values
    slopes: Any = None  # (rows, n) those of the gradients

    def mean(self, runs: Array, x: Array) -> Array:
        """The warped output at the points x."""
        w = self.inputs.forward
        return self.process.kernel.expansion(w(x), w(runs), self.heights, self.slopes)

    def explained(self, runs: Array, x: Array) -> Array:
        """`(observations, points)`, whose inner products the runs take off the prior covariance.

        The factor is made anew for each batch of points. Keeping it would take megabytes for each draw.
        """
        w = self.inputs.forward(runs)
        cross = self.process.cross(w, self.inputs.forward(x))
        return jax.scipy.linalg.solve_triangular(sure_factor(self.process.covariance(w)), cross, lower=True)

    def variance(self, runs: Array, x: Array) -> Array:
        prior = self.process.kernel.variance(self.inputs.forward(x))
        return jnp.maximum(prior - jnp.sum(self.explained(runs, x) ** 2, axis=0), 0) + self.noise


class Posterior(struct.PyTreeNode):
    """Inputs lie in the unit box, and outputs in [0, 1]. The active coordinate is the output under `warp`."""

    indicators: Indicators
    runs: Any  # (rows, inputs and levels), padded
    draws: Draw  # stacked, the likeliest first
    weights: Any  # (draws,)
    warp: Warp
    trust: Any  # the chance that the draws do better than the mean of the runs
    mean: Any  # that mean

    def __call__(self, x: Array) -> Array:
        """The active coordinate at one point."""
        return self._consensus(self._outputs(x))

    def deviation(self, x: Array) -> Array:
        """Of the active coordinate at one point: within the draws, and between them."""
        outputs = self._outputs(x)
        variances = jax.lax.map(lambda draw: draw.variance(self.runs, self._padded(x[None]))[0], self.draws)
        coordinates, slopes = self.warp.with_slope(outputs)
        within = variances * (slopes / self._warps().with_slope(outputs)[1]) ** 2
        variance = self.weights @ (within + (coordinates - self._consensus(outputs)) ** 2)
        new_levels = (self._padded(x[None])[0] * ~self.runs.any(axis=0))[len(x) :].sum()  # no run has shown them
        return jnp.sqrt(self.trust * variance + (1 - self.trust) + new_levels)

    def correlation(self, x: Array, count: int) -> Array:
        """Of the likeliest draw's errors, between the first `count` points and all of them."""
        draw, x = jax.tree.map(lambda leaf: leaf[0], self.draws), self._padded(x)
        w, explained, kernel = draw.inputs.forward(x), draw.explained(self.runs, x), draw.process.kernel
        deviations = jnp.sqrt(draw.variance(self.runs, x) + JITTER * kernel.variance(w))
        covariance = kernel.values(w[:count], w) - explained[:, :count].T @ explained
        return jnp.clip(covariance / jnp.outer(deviations[:count], deviations), -1, 1)

    def shrunk(self, output: Any) -> Any:
        return self.mean + self.trust * (output - self.mean)

    def _outputs(self, x: Array) -> Array:
        means = jax.lax.map(lambda draw: draw.mean(self.runs, self._padded(x[None]))[0], self.draws)
        return self._warps().inverse(means)

    def _warps(self) -> Warp:
        """Each draw's output warp, as one warp of a vector."""
        return self.draws.output.replace(waves=self.draws.output.waves.T)

    def _consensus(self, outputs: Array) -> Array:
        return self.warp.forward(self.shrunk(agreed(outputs, self.weights)))

    def _padded(self, x: Array) -> Array:
        x = self.indicators(x)
        return jnp.pad(x, ((0, 0), (0, self.runs.shape[1] - x.shape[1])))
