"""A Gaussian process as the runs see it: values at all of them, and gradients at the first few, with their errors."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jnll.model.kernel import Kernel, half_squared_distances

UNSEEN = 1e6  # the variance that stands for a missing number, so that shapes need not change
JITTER = 1e-12  # of the prior variance, which keeps the factorisation from failing
EASING = 1e-8  # of the diagonal, far above any rounding
ALL = slice(None)


class Process(struct.PyTreeNode):
    """Observations come in one vector: the values, and then the derivatives row by row."""

    kernel: Kernel
    value_noise: Any  # (rows,) variances
    gradient_noise: Any = None  # (rows with gradients, n) variances
    bias: Any = None  # (n,) the variance of a smooth error in each gradient column, as adjoints have
    bias_lengths: Any = None  # (n,) one over its lengths

    def bias_correlation(self, w: Array) -> Array:
        return (1 + half_squared_distances(w * self.bias_lengths, w * self.bias_lengths) / 2) ** -2

    def covariance(self, w: Array, columns: Any = ALL) -> Array:
        """Among the observations at the warped inputs w. It lacks the upper right block, which no factor reads."""
        matrix, noise = self.kernel.values(w, w), self.value_noise
        if self.gradient_noise is not None:
            sloped = w[: len(self.gradient_noise)]
            cross = self.kernel.slopes(sloped, w, columns).reshape(-1, len(w))
            bias = self.bias_correlation(sloped)[:, None] * self.bias[columns, None]
            among = self.kernel.curvatures(sloped, columns, bias).reshape(len(cross), -1)
            matrix = jnp.hstack([jnp.vstack([matrix, cross]), jnp.pad(among, ((len(w), 0), (0, 0)))])
            noise = jnp.concatenate([noise, self.gradient_noise[:, columns].ravel()])
        return matrix + jnp.eye(len(noise)) * (noise + self.jitter())

    def jitter(self) -> Array:
        return JITTER * jax.lax.stop_gradient(self.kernel.variance(jnp.ones_like(self.kernel.lengths)))

    def cross(self, w: Array, points: Array) -> Array:
        """Between the observations and the values at some points."""
        values = self.kernel.values(w, points)
        if self.gradient_noise is None:
            return values
        slopes = self.kernel.slopes(w[: len(self.gradient_noise)], points, ALL)
        return jnp.concatenate([values, slopes.reshape(-1, len(points))])


def whitened(covariance: Array, right: Array) -> tuple[Array, Array]:
    """The Cholesky factor L of the covariance, and `L⁻¹ right`."""
    factor = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    return factor, jax.scipy.linalg.solve_triangular(factor, right, lower=True)


def sure_factor(covariance: Array) -> Array:
    """The Cholesky factor. One that only just held during the fit can fail under other rounding, and is then eased."""

    def factor(share: float) -> Array:
        return jax.lax.linalg.cholesky(covariance * (1 + share * jnp.eye(len(covariance))), symmetrize_input=False)

    exact = factor(0)
    return jax.lax.cond(jnp.isfinite(exact[-1, -1]), lambda: exact, lambda: factor(EASING))
