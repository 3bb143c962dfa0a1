"""The posterior: a weighted set of draws, each a Gaussian process between two warps.

Inputs lie in the unit box, padded as the runs are, and the runs' outputs in [0, 1].
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax.tree_util import Partial

from jnll.gp.kernels.base import Expansion
from jnll.gp.noise import Noise
from jnll.gp.process import JITTER, Process
from jnll.gp.reach import Reach
from jnll.gp.warps import Warp
from jnll.numerics.arrays import Array, Scalar, take
from jnll.numerics.cholesky import sure_cholesky

REWEIGHTINGS = 3
NO_SPREAD = 1e-30  # of draws that all agree


def consensus(outputs: Array, weights: Array) -> Array:
    """The centre of the draws' outputs `(draws, ...)`: a few steps from their mean to that of a Cauchy distribution.

    Beyond the runs a single draw can run away, and would take a plain mean with it. Unlike a median, this is smooth.
    """
    weights = weights.reshape(-1, *[1] * (outputs.ndim - 1))
    shares = weights
    for _ in range(REWEIGHTINGS):
        squares = (outputs - (shares * outputs).sum(axis=0)) ** 2
        variance = (shares * squares).sum(axis=0) + NO_SPREAD
        shares = weights / (1 + squares / variance)
        shares = shares / shares.sum(axis=0)
    return (shares * outputs).sum(axis=0)


class DrawMean(struct.PyTreeNode):
    """One draw's prediction of its own warped output."""

    input_warp: Warp
    reach: Reach | None
    expansion: Expansion

    def at(self, x: Array) -> Array:
        """At one point."""
        points = self.input_warp.forward(x[None])
        return self.expansion(points if self.reach is None else self.reach.held(points))[0]


class Draw(struct.PyTreeNode):
    """One setting of the hyperparameters, conditioned on the runs. Its results are of its own warped output."""

    input_warp: Warp
    output_warp: Warp
    process: Process
    noise: Noise
    value_weights: Array  # (rows,)
    gradient_weights: Array | None = None  # (rows, n)
    reach: Reach | None = None  # of the warped inputs

    def mean(self, runs: Array) -> DrawMean:
        expansion = self.process.expansion(self.input_warp.forward(runs), self.value_weights, self.gradient_weights)
        return DrawMean(self.input_warp, self.reach, expansion)

    def variances(self, runs: Array, x: Array) -> tuple[Array, Array]:
        """Of the noise-free output, and of the noise."""
        points = self._slowed(x)
        explained = jnp.sum(self._explained(runs, points) ** 2, axis=0)
        return jnp.maximum(self.process.prior_variance(points) - explained, 0), self.noise.variance(points)

    def correlation(self, runs: Array, x: Array, count: int) -> Array:
        """Of the noise-free errors, between the first `count` points and the rest."""
        points = self._slowed(x)
        explained = self._explained(runs, points)
        prior_variance = self.process.prior_variance(points)
        variance = jnp.maximum(prior_variance - jnp.sum(explained**2, axis=0), 0) + JITTER * prior_variance
        prior = self.process.prior_covariance(points[:count], points[count:])
        covariance = prior - explained[:, :count].T @ explained[:, count:]
        return jnp.clip(covariance / jnp.sqrt(jnp.outer(variance[:count], variance[count:])), -1, 1)

    def _slowed(self, x: Array) -> Array:
        points = self.input_warp.forward(x)
        return points if self.reach is None else self.reach.slowed(points)

    def _explained(self, runs: Array, points: Array) -> Array:
        """`(observations, points)`, whose inner products the runs take off the prior covariance.

        The factor is made anew for each batch of points. Keeping it would take megabytes for each draw.
        """
        w = self.input_warp.forward(runs)
        cholesky = sure_cholesky(self.process.covariance(w))
        return jax.scipy.linalg.solve_triangular(cholesky, self.process.cross_covariance(w, points), lower=True)


class Moments(NamedTuple):
    """Of the active coordinate at some points, but for `output`."""

    output: Array  # the prediction
    within: Array  # the draws' mean variance of the noise-free output
    noise: Array  # and that of the noise
    offsets: Array  # (..., draws) of each from the prediction, times the root of its weight

    @classmethod
    def unpacked(cls, packed: Array) -> "Moments":
        return cls(packed[..., 0], packed[..., 1], packed[..., 2], packed[..., 3:])


class Posterior(struct.PyTreeNode):
    """The active coordinate is the output under `warp`."""

    runs: Array  # (rows, n) the inputs
    draws: Draw  # stacked, the likeliest first
    weights: Array  # (draws,)
    warp: Warp
    trust: Array  # the chance that the draws do better than the mean of the runs
    mean: Array  # that mean
    reach: Reach | None = None  # of the output

    def predicting(self, side: Scalar) -> "Posterior":
        """The posterior of that regime."""
        return self.replace(draws=self.draws.replace(process=self.draws.process.predicting(side)))

    def output(self, x: Array) -> Array:
        """The prediction at one point."""
        return self.combined(self._outputs(x))

    def coordinate(self, x: Array) -> Array:
        return self.warp.forward(self.output(x))

    def moments(self, x: Array) -> Array:
        """`Moments` at one point, packed into one vector."""
        outputs = self._outputs(x)
        output = self.combined(outputs)
        coordinates, by_output = self.warp.with_derivative(outputs)
        by_own_warp = by_output / self.output_warps.with_derivative(outputs)[1]
        within, noise = jax.lax.map(lambda draw: draw.variances(self.runs, x[None]), self.draws)
        shares = self.trust * self.weights
        totals = [output, shares @ (within[:, 0] * by_own_warp**2), shares @ (noise[:, 0] * by_own_warp**2)]
        offsets = jnp.sqrt(shares) * (coordinates - self.warp.forward(output))
        return jnp.concatenate([jnp.stack(totals), offsets])

    def correlation(self, x: Array, count: int) -> Array:
        """Within the likeliest draw, which stands for all: between the first `count` points and the rest."""
        return take(self.draws, 0).correlation(self.runs, x, count)

    def combined(self, outputs: Array) -> Array:
        """The prediction, from the draws' outputs `(draws, ...)`."""
        return self.mean + self.trust * (self.held(consensus(outputs, self.weights)) - self.mean)

    def held(self, outputs: Array) -> Array:
        return outputs if self.reach is None else self.reach.held(outputs)

    def _outputs(self, x: Array) -> Array:
        means = jax.lax.map(lambda draw: draw.mean(self.runs).at(x), self.draws)
        return self.output_warps.inverse(means)

    @property
    def output_warps(self) -> Warp:
        """Each draw's, as one warp of a vector."""
        return self.draws.output_warp.replace(waves=self.draws.output_warp.waves.T)


class ExpandedPosterior(struct.PyTreeNode):
    """With each draw's mean worked out as far as it can be without a point. For a single point that is most of it."""

    means: DrawMean  # stacked
    output_warps: Warp
    combined: Callable[[Array], Array]

    @classmethod
    def of(cls, posterior: Posterior) -> "ExpandedPosterior":
        # Draw by draw, as for a prediction. Other rounding of the large weights would move an optimum across its limit.
        means = jax.lax.map(lambda draw: draw.mean(posterior.runs), posterior.draws)
        return cls(means, posterior.output_warps, Partial(Posterior.combined, posterior.replace(draws=None)))

    def output(self, x: Array) -> Array:
        """As `Posterior.output`."""
        means = jax.vmap(DrawMean.at, (0, None))(self.means, x)
        return self.combined(self.output_warps.inverse(means))
