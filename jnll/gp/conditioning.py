"""From one setting of the hyperparameters to a conditioned process, and what it predicts for each run without it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jnll.gp.gradient_error import LEAST_OVERALL, UNSEEN
from jnll.gp.hyperparameters import Prior
from jnll.gp.likelihood import neg_log_likelihoods
from jnll.gp.posterior import Draw
from jnll.gp.reach import Reach
from jnll.gp.refinement import refined
from jnll.gp.runs import Runs
from jnll.gp.warped_runs import WarpedRuns
from jnll.numerics.arrays import Array, squared_lengths
from jnll.numerics.cholesky import cholesky_of, inverse_of

MOST_FACTORISED = 2304  # observations
LEAST_VARIANCE = 1e-14  # of a prediction, beyond the noise


class Predicted(NamedTuple):
    """In the runs' units."""

    value: Array  # (rows,)
    deviation: Array  # (rows,)
    grad: Array | None = None  # (rows, n)


class Conditioned(NamedTuple):
    draw: Draw
    neg_log_likelihood: Array  # per observation
    left_out: Predicted
    at_probes: Predicted
    value_noise: Array  # the mean variance, in the runs' units
    gradient_noise: Array | None  # as a share of their mean square
    metric: Array  # (n,) under which runs count as neighbours


class _Moments(NamedTuple):
    """Of the warped output."""

    mean: Array
    variance: Array
    grad: Array | None = None


def factorised_gradients(runs: Runs) -> int:
    """How many rows' gradients are factorised. Any others are taken in by iteration."""
    rows, n = runs.x.shape
    return 0 if runs.gradients is None else max(1, min(rows, (MOST_FACTORISED - rows) // n))


def needs_iteration(runs: Runs) -> bool:
    return 0 < factorised_gradients(runs) < len(runs.y)


def condition(position: Array, prior: Prior, runs: Runs, probes: Array) -> Conditioned:
    rows = len(runs.y)
    gradient_rows = factorised_gradients(runs)
    warped = WarpedRuns.at(position, prior, runs)
    observations = warped.observations(gradient_rows)

    cholesky = cholesky_of(observations.covariance)
    inverse_cholesky = inverse_of(cholesky)
    whitened = inverse_cholesky @ observations.targets
    weights = whitened @ inverse_cholesky
    neg_log_likelihood = neg_log_likelihoods(observations, cholesky, whitened)

    value_weights = weights[:rows]
    gradient_weights = weights[rows:].reshape(gradient_rows, -1) if gradient_rows else None
    left_out = _left_out(warped, inverse_cholesky, observations.targets, weights)
    if needs_iteration(runs):  # no formula leaves a run out of this, so it serves only for runs that are not known
        (value_weights, gradient_weights), fitted = refined(warped, inverse_cholesky)
        left_out = left_out._replace(mean=fitted.of_values, grad=fitted.of_gradients)

    draw = Draw(
        input_warp=warped.input_warp,
        output_warp=warped.output_warp,
        process=warped.process.with_gradient_rows(gradient_rows),
        noise=warped.noise,
        value_weights=value_weights,
        gradient_weights=gradient_weights,
        reach=_whole_reach(warped),
    )
    at_probes = _at_points(draw, warped.w, inverse_cholesky, probes)
    left_out_predicted, at_probes_predicted = _unwarped(draw, warped, left_out, at_probes)
    return Conditioned(
        draw=draw,
        neg_log_likelihood=jnp.average(neg_log_likelihood, weights=observations.is_known),
        left_out=left_out_predicted,
        at_probes=at_probes_predicted,
        value_noise=runs.mean(warped.noise.variance(warped.w) / warped.z_derivative**2),
        gradient_noise=_gradient_noise(warped),
        metric=prior.at(position, runs).kernel.metric(runs.relevance),
    )


def _whole_reach(warped: WarpedRuns) -> Reach:
    """With a margin of 1, until held-out runs have shown what the fit deserves."""
    is_run = warped.runs.has_value[:, None] > 0
    low = jnp.min(warped.w, axis=0, where=is_run, initial=jnp.inf)
    high = jnp.max(warped.w, axis=0, where=is_run, initial=-jnp.inf)
    return Reach(low, high, jnp.ones(()))


def _left_out(warped: WarpedRuns, inverse_cholesky: Array, targets: Array, weights: Array) -> _Moments:
    """With P the precision, one run's observations B have the residual `P_BB⁻¹ weights_B`, of covariance `P_BB⁻¹`."""
    rows = len(warped.z)
    gradient_rows = factorised_gradients(warped.runs)
    variance = 1 / jnp.sum(inverse_cholesky[:, :rows] ** 2, axis=0)
    mean = jnp.asarray(targets[:rows] - weights[:rows] * variance)
    grad = None

    def by_run(array: Array) -> Array:
        """The last axis as `(run with a gradient, its value and derivatives)`."""
        derivatives = array[..., rows:].reshape(*array.shape[:-1], gradient_rows, -1)
        return jnp.concatenate([array[..., :gradient_rows, None], derivatives], axis=-1)

    if gradient_rows:
        own_columns = by_run(inverse_cholesky).transpose(1, 2, 0)
        covariances = jax.lax.map(jnp.linalg.inv, own_columns @ own_columns.mT)
        predicted = by_run(targets) - jnp.einsum("iab,ib->ia", covariances, by_run(weights))
        mean = mean.at[:gradient_rows].set(predicted[:, 0])
        variance = variance.at[:gradient_rows].set(covariances[:, 0, 0])
        grad = predicted[:, 1:]
    noise = warped.noise.variance(warped.w) + warped.runs.known_variance * warped.z_derivative**2
    variance += (noise - UNSEEN) * (1 - warped.runs.has_value)
    return _Moments(mean, jnp.maximum(variance, noise + LEAST_VARIANCE), grad)


def _at_points(draw: Draw, w: Array, inverse_cholesky: Array, x: Array) -> _Moments:
    points = draw.input_warp.forward(x)
    process = draw.process
    explained = squared_lengths(process.cross_covariance(w, points).T @ inverse_cholesky.T)
    variance = jnp.maximum(process.prior_variance(points) - explained, 0) + draw.noise.variance(points)
    return _Moments(process.expansion(w, draw.value_weights, draw.gradient_weights)(points), variance)


def _unwarped(draw: Draw, warped: WarpedRuns, at_runs: _Moments, at_probes: _Moments) -> tuple[Predicted, Predicted]:
    """Both at once, so that the inverse warp compiles once."""
    rows = len(warped.z)
    value = draw.output_warp.inverse(jnp.append(at_runs.mean, at_probes.mean))
    derivative = draw.output_warp.with_derivative(value)[1]
    deviation = jnp.sqrt(jnp.append(at_runs.variance, at_probes.variance)) / derivative
    grad = None
    if warped.gradients is not None and at_runs.grad is not None:
        grad = at_runs.grad * (warped.z_derivative / derivative[:rows])[:, None] / warped.gradients.gain
    return Predicted(value[:rows], deviation[:rows], grad), Predicted(value[rows:], deviation[rows:])


def _gradient_noise(warped: WarpedRuns) -> Array | None:
    gradients, error = warped.gradients, warped.process.gradient_error
    if gradients is None or error is None:
        return None
    variances = gradients.is_known * (error.noise + error.bias) / gradients.gain**2
    squares = gradients.is_known * (gradients.values / gradients.gain) ** 2
    return variances.sum() / (squares.sum() + LEAST_OVERALL)
