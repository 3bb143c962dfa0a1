"""Taking in more gradients than can be factorised, by conjugate gradients on what the factorised ones leave over."""

import jax
import jax.numpy as jnp
from jax import Array

from jnll.methods.joint.likelihood import Warped
from jnll.methods.joint.runs import Runs

ITERATIONS = 60  # each brings the mean nearer to the exact one, so stopping early is safe


def refined(seen: Warped, runs: Runs, root: Array) -> tuple[Array, Array, tuple[Array, Array]]:
    """The weights of all values and gradients, and the values and gradients that they give at the runs.

    `root` is the inverse Cholesky factor for the first observations.
    """
    process, w, exact = seen.process, seen.w, len(root)
    noise = jnp.concatenate([process.value_noise, process.gradient_noise.ravel()]) + process.jitter()
    z = jnp.concatenate([seen.z * runs.has_value, (seen.grad * runs.has_gradient).ravel()])

    def split(vector: Array) -> tuple[Array, Array]:
        return vector[: len(w)], vector[len(w) :].reshape(w.shape)

    def fitted(weights: Array) -> Array:
        values, pull = jax.vjp(lambda points: process.kernel.expansion(points, w, *split(weights)), w)
        return jnp.concatenate([values, pull(jnp.ones(len(w)))[0].ravel()])

    signal = jax.linearize(fitted, z)[1]  # it is linear already, but this computes the kernel only once
    correlation = process.bias_correlation(w)

    def covariance_times(weights: Array) -> Array:
        bias = correlation @ split(weights)[1] * process.bias
        return signal(weights) + noise * weights + jnp.pad(bias.ravel(), (len(w), 0))

    def completed(rest: Array, wanted: Array) -> Array:
        """All weights, given the rest, such that the first observations come out as wanted."""
        left = wanted - covariance_times(jnp.pad(rest, (exact, 0)))[:exact]
        return jnp.concatenate([root @ left @ root, rest])

    residual = (z - covariance_times(completed(0 * z[exact:], z[:exact])))[exact:]
    rest = jax.scipy.sparse.linalg.cg(
        lambda rest: covariance_times(completed(rest, jnp.zeros(exact)))[exact:],
        residual,
        M=lambda residual: residual / noise[exact:],
        maxiter=ITERATIONS,
    )[0]
    weights = completed(rest, z[:exact])
    return *split(weights), split(signal(weights))
