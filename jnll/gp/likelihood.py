"""The model's density, with the Gaussian process integrated out; and its gradient by hand."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jnll.gp.gradient_error import UNSEEN
from jnll.gp.hyperparameters import Prior
from jnll.gp.runs import Runs
from jnll.gp.warped_runs import Observations, WarpedRuns
from jnll.numerics.arrays import ALL, Array, Index, Scalar
from jnll.numerics.cholesky import cholesky_of, gram_of, precision_root


class Subset(NamedTuple):
    """Which derivatives a likelihood sees, and how many observations each that it sees stands for."""

    gradient_rows: int
    columns: Index = ALL
    value_weight: Scalar = 1.0
    gradient_weight: Scalar = 1.0


def log_density(position: Array, prior: Prior, runs: Runs, subset: Subset) -> Array:
    """Of the posterior of the hyperparameters, but for a constant."""
    observations = WarpedRuns.at(position, prior, runs).observations(subset.gradient_rows, subset.columns)
    cholesky = cholesky_of(observations.covariance)
    whitened = solve_triangular(cholesky, observations.targets, lower=True)

    is_value = np.arange(len(whitened)) < len(runs.y)
    weights = jnp.where(is_value, subset.value_weight, subset.gradient_weight)
    log_likelihood = -weights @ neg_log_likelihoods(observations, cholesky, whitened)
    log_prior = -position @ position / 2
    return log_prior + log_likelihood


def neg_log_likelihoods(observations: Observations, cholesky: Array, whitened: Array) -> Array:
    """Of each observation given those before it, but for a constant."""
    return whitened**2 / 2 + jnp.log(jnp.diag(cholesky)) - observations.log_warp_jacobian


class Residuals(NamedTuple):
    """Of each warped value, given all the other observations."""

    z: Array
    residual: Array
    variance: Array  # never below that of repeats


def likelihood_gradient(position: Array, prior: Prior, runs: Runs, subset: Subset) -> tuple[Array, Residuals, Array]:
    """The gradient of the negative log likelihood in `log_density`, the residuals, and its mean per observation.

    It is derived by hand as far as the observations, so that one inverse serves both the gradient and the residuals.
    docs/performance.md compares its time with that of `jax.grad`.
    """

    def observed(position: Array) -> tuple[Observations, WarpedRuns]:
        warped = WarpedRuns.at(position, prior, runs)
        return warped.observations(subset.gradient_rows, subset.columns), warped

    observations, pull_back, warped = jax.vjp(observed, position, has_aux=True)
    z = warped.z
    rows = len(z)
    is_value = np.arange(len(observations.targets)) < rows
    weights = jnp.where(is_value, subset.value_weight, subset.gradient_weight)

    cholesky = cholesky_of(observations.covariance)
    root = jnp.asarray(precision_root(cholesky))
    whitened = observations.targets @ root
    alpha = root @ whitened

    # The weighted likelihood is that of everything at the gradients' weight, and that of the values at the rest.
    alpha_of_values = alpha if is_value.all() else root @ (whitened * is_value)
    of_everything = subset.gradient_weight * alpha
    of_values = (subset.value_weight - subset.gradient_weight) * alpha_of_values
    weighted_precision = gram_of(root * jnp.sqrt(weights))
    by_covariance = (weighted_precision - jnp.outer(of_everything, alpha) - jnp.outer(of_values, alpha_of_values)) / 2
    (gradient,) = pull_back(Observations(of_everything + of_values, by_covariance, -weights, jnp.zeros_like(weights)))

    precision = root[:rows] ** 2 @ jnp.ones(len(alpha))  # XLA multiplies faster than it sums
    left_out = observations.targets[:rows] - alpha[:rows] / precision
    variance = 1 / precision - UNSEEN * (1 - runs.has_value)
    residuals = Residuals(z, z - left_out, jnp.maximum(variance, runs.repeat_variance * warped.z_derivative**2))
    neg_log_likelihood = neg_log_likelihoods(observations, cholesky, whitened)
    return gradient, residuals, jnp.average(neg_log_likelihood, weights=observations.is_known)
