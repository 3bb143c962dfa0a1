"""Taking in more gradients than can be factorised, by conjugate gradients on what the factorised ones leave over."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jnll.gp.regimes import Regimes, one_hot
from jnll.gp.warped_runs import WarpedRuns
from jnll.numerics.arrays import Array

ITERATIONS = 60  # each brings the mean nearer to the exact one, so stopping early is safe


class PerRun(NamedTuple):
    of_values: Array  # (rows,)
    of_gradients: Array  # (rows, n)

    def joined(self) -> Array:
        return jnp.concatenate([self.of_values, self.of_gradients.ravel()])


def refined(warped: WarpedRuns, inverse_cholesky: Array) -> tuple[PerRun, PerRun]:
    """The weights of all observations, and the process's mean at them. The factor is that of the first few."""
    process, gradients, w = warped.process, warped.gradients, warped.w
    error = process.gradient_error
    assert gradients is not None and error is not None
    factorised = len(inverse_cholesky)
    noise = PerRun(process.value_noise, error.noise).joined() + process.jitter(w)
    targets = PerRun(warped.z * warped.runs.has_value, gradients.values * gradients.is_known).joined()
    bias_correlation = error.bias_correlation(w)

    def split(vector: Array) -> PerRun:
        return PerRun(vector[: len(w)], vector[len(w) :].reshape(w.shape))

    def mean_at_runs(weights: Array) -> Array:
        values, pull_back = jax.vjp(process.kernel.expansion(w, *split(weights)), w)
        return PerRun(values, pull_back(jnp.ones(len(w)))[0]).joined()

    signal = jax.linearize(mean_at_runs, targets)[1]  # it is linear already, but this computes the kernel only once

    def with_bias(weights: Array) -> Array:
        bias = bias_correlation @ split(weights).of_gradients * error.bias
        return signal(weights) + jnp.pad(bias.ravel(), (len(w), 0))

    def coupled(within_one: Callable[[Array], Array], weights: Array) -> Array:
        regimes = process.regimes
        if regimes is None:
            return within_one(weights)
        return jax.lax.cond(regimes.sides.any(), partial(_across, regimes, within_one), within_one, weights)

    def covariance_times(weights: Array) -> Array:
        return coupled(with_bias, weights) + noise * weights

    def completed(rest: Array, wanted: Array) -> Array:
        """All weights, given the rest, such that the factorised observations come out as wanted."""
        remaining = wanted - covariance_times(jnp.pad(rest, (factorised, 0)))[:factorised]
        return jnp.concatenate([inverse_cholesky @ remaining @ inverse_cholesky, rest])

    def schur_complement_times(rest: Array) -> Array:
        return covariance_times(completed(rest, jnp.zeros(factorised)))[factorised:]

    first_targets, other_targets = jnp.split(targets, [factorised])
    residual = other_targets - covariance_times(completed(jnp.zeros_like(other_targets), first_targets))[factorised:]
    rest, _ = jax.scipy.sparse.linalg.cg(
        schur_complement_times, residual, M=lambda vector: vector / noise[factorised:], maxiter=ITERATIONS
    )
    weights = completed(rest, first_targets)
    return split(weights), split(coupled(signal, weights))


def _across(regimes: Regimes, within_one: Callable[[Array], Array], weights: Array) -> Array:
    """The covariance of runs in several regimes times the weights, from the same within one."""
    rows = len(regimes.sides)
    is_in = one_hot(jnp.concatenate([regimes.sides, jnp.repeat(regimes.sides, len(weights) // rows - 1)])).T
    from_each = jax.lax.map(within_one, is_in * weights)
    has_offset = is_in[1:, :rows]
    offsets = regimes.offset_variance * (has_offset @ weights[:rows]) @ has_offset
    shared = jnp.sum((1 - regimes.separation * (1 - is_in)) * from_each, axis=0)
    return shared + jnp.pad(offsets, (0, len(weights) - rows))
