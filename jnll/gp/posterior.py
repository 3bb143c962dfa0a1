"""The posterior: a weighted set of draws, each a Gaussian process between two warps.

Inputs lie in the unit box, padded as the runs are, and the runs' outputs in [0, 1].
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
from flax import struct
from jax.tree_util import Partial

from jnll.gp.kernels.base import Expansion
from jnll.gp.noise import Noise
from jnll.gp.process import JITTER, Process
from jnll.gp.reach import Reach
from jnll.gp.warps import Warp
from jnll.numerics.arrays import Array, Scalar, squared_lengths, stacked, take, unstacked, xp
from jnll.numerics.cholesky import sure_cholesky, whitened_by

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
        return self.at_warped(self.input_warp.forward(x[None]))[0]

    def at_warped(self, w: Array) -> Array:
        return self.expansion(w if self.reach is None else self.reach.held(w))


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

    def factorised(self, runs: Array) -> "FactorisedDraw":
        w = self.input_warp.forward(runs)
        return FactorisedDraw(self, self.mean(runs), w, sure_cholesky(self.process.covariance(w)))


class Explained(NamedTuple):
    """Some points, and what the runs say of them."""

    points: Array  # (points, n) warped
    whitened: Array  # (observations, points), whose inner products the runs take off the prior covariance
    variance: Array  # (points,) that is left


class FactorisedDraw(NamedTuple):
    draw: Draw
    mean: DrawMean
    w: Array  # the runs' warped inputs
    cholesky: Array  # of the observations' covariance

    def at(self, x: Array) -> Array:
        """`(3, points)`: the mean, the variance of the noise-free output, and that of the noise."""
        w = self.draw.input_warp.forward(x)
        found = self._explained(w)
        return xp.stack([self.mean.at_warped(w), found.variance, self.draw.noise.variance(found.points)])

    def correlation(self, a: Array, b: Array) -> Array:
        """Of the noise-free errors, `(len(a), len(b))`."""
        process = self.draw.process
        of_a, of_b = (self._explained(self.draw.input_warp.forward(x)) for x in (a, b))
        size_a, size_b = (xp.sqrt(one.variance + JITTER * process.prior_variance(one.points)) for one in (of_a, of_b))
        covariance = process.prior_covariance(of_a.points, of_b.points) - of_a.whitened.T @ of_b.whitened
        return xp.clip(covariance / size_a[:, None] / size_b, -1, 1)

    def _explained(self, w: Array) -> Explained:
        process, reach = self.draw.process, self.draw.reach
        points = w if reach is None else reach.slowed(w)
        whitened = whitened_by(self.cholesky, process.cross_covariance(self.w, points))
        variance = process.prior_variance(points) - squared_lengths(whitened.T)
        return Explained(points, whitened, xp.maximum(variance, 0))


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
        return self.pooled(jax.lax.map(lambda draw: draw.factorised(self.runs).at(x[None]), self.draws))[0]

    def pooled(self, by_draw: Array) -> Array:
        """Packed `Moments`, a row for each point, from `FactorisedDraw.at` of each draw."""
        means, within, noise = by_draw.transpose(1, 2, 0)
        outputs = self.output_warps.inverse(means)
        output = self.combined(outputs.T)
        coordinates, by_output = self.warp.with_derivative(outputs)
        to_coordinate = (by_output / self.output_warps.with_derivative(outputs)[1]) ** 2
        shares = self.trust * self.weights
        offsets = xp.sqrt(shares) * (coordinates - self.warp.forward(output)[:, None])
        return xp.column_stack([output, within * to_coordinate @ shares, noise * to_coordinate @ shares, offsets])

    def correlation(self, x: Array, count: int) -> Array:
        """Within the likeliest draw, which stands for all: between the first `count` points and the rest."""
        return take(self.draws, 0).factorised(self.runs).correlation(x[:count], x[count:])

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
        means = stacked([draw.mean(posterior.runs) for draw in unstacked(posterior.draws)])
        return cls(means, posterior.output_warps, Partial(Posterior.combined, posterior.replace(draws=None)))

    def output(self, x: Array) -> Array:
        """As `Posterior.output`."""
        means = jax.vmap(DrawMean.at, (0, None))(self.means, x)
        return self.combined(self.output_warps.inverse(means))
