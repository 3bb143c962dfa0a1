"""A Gaussian process as the runs see it: values at all of them, and gradients at the first few, with their errors."""

import jax
import jax.numpy as jnp
from flax import struct

from jnll.gp.gradient_error import GradientError
from jnll.gp.kernels.base import Kernel, within_columns
from jnll.numerics.arrays import ALL, Array, Index

JITTER = 1e-12  # of the prior variance, which keeps the factorisation from failing
EASING = 1e-8  # of the diagonal, far above any rounding


class Process(struct.PyTreeNode):
    """Observations come in one vector: the values, and then the derivatives row by row."""

    kernel: Kernel
    value_noise: Array  # (rows,) variances
    gradient_error: GradientError | None = None

    def with_gradient_rows(self, count: int) -> "Process":
        """The process that sees only the first few gradients."""
        error = self.gradient_error
        return self if error is None else self.replace(gradient_error=error.replace(noise=error.noise[:count]))

    def covariance(self, w: Array, columns: Index = ALL) -> Array:
        """Among the observations at the warped inputs w. It lacks the upper right block, which no factor reads."""
        among_values = self.kernel.value_value(w, w)
        error = self.gradient_error
        if error is None:
            return among_values + jnp.eye(len(w)) * (self.value_noise + self.jitter(w))

        with_gradient = w[: len(error.noise)]
        across = self.kernel.gradient_value(with_gradient, w, columns).reshape(-1, len(w))
        bias = error.bias_correlation(with_gradient)[:, None] * error.bias[columns, None]
        among_gradients = self.kernel.gradient_gradient(with_gradient, columns) + within_columns(bias)
        left = jnp.vstack([among_values, across])
        right = jnp.pad(among_gradients.reshape(len(across), -1), ((len(w), 0), (0, 0)))
        noise = jnp.concatenate([self.value_noise, error.noise[:, columns].ravel()])
        return jnp.hstack([left, right]) + jnp.eye(len(noise)) * (noise + self.jitter(w))

    def cross_covariance(self, w: Array, points: Array) -> Array:
        """Between the observations and the values at some points."""
        of_values = self.kernel.value_value(w, points)
        if self.gradient_error is None:
            return of_values
        of_gradients = self.kernel.gradient_value(w[: len(self.gradient_error.noise)], points, ALL)
        return jnp.concatenate([of_values, of_gradients.reshape(-1, len(points))])

    def jitter(self, w: Array) -> Array:
        typical_variance = self.kernel.diagonal(jnp.ones_like(w[:1]))[0]
        return JITTER * jax.lax.stop_gradient(typical_variance)


def cholesky_of(covariance: Array) -> Array:
    """From its lower triangle."""
    return jax.lax.linalg.cholesky(jnp.asarray(covariance), symmetrize_input=False)


def inverse_of(cholesky: Array) -> Array:
    return jax.scipy.linalg.solve_triangular(cholesky, jnp.eye(len(cholesky)), lower=True)


def sure_cholesky(covariance: Array) -> Array:
    """A factorisation that only just held during the fit can fail under other rounding, and is then eased."""
    exact = cholesky_of(covariance)

    def eased() -> Array:
        return cholesky_of(covariance * (1 + EASING * jnp.eye(len(covariance))))

    return jax.lax.cond(jnp.isfinite(exact[-1, -1]), lambda: exact, eased)
