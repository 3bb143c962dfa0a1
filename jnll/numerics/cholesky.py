"""Cholesky factors and their inverses."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from jnll.numerics.arrays import Array

EASING = 1e-8  # of the diagonal, far above any rounding
SMALLEST_SPLIT = 200  # rows: below this, joining the halves costs more than their zeros save


def cholesky_of(covariance: Array) -> Array:
    """The lower factor, from the upper triangle: LAPACK goes by columns, so it can then read the rows as they lie."""
    return jax.lax.linalg.cholesky(jnp.asarray(covariance).T, symmetrize_input=False)


def sure_cholesky(covariance: Array) -> Array:
    """A factorisation that only just held during the fit can fail under other rounding, and is then eased."""
    exact = cholesky_of(covariance)

    def eased() -> Array:
        return cholesky_of(covariance * (1 + EASING * jnp.eye(len(covariance))))

    return jax.lax.cond(jnp.isfinite(exact[-1, -1]), lambda: exact, eased)


def inverse_of(cholesky: Array) -> Array:
    """A large factor is inverted by halves, which spares the work on its zeros."""
    if len(cholesky) < SMALLEST_SPLIT:
        return solve_triangular(cholesky, jnp.eye(len(cholesky)), lower=True)
    first, below, last = _halves(cholesky)
    of_first = inverse_of(first)
    of_below = -solve_triangular(last, below @ of_first, lower=True)
    return jnp.block([[of_first, jnp.zeros_like(below.T)], [of_below, inverse_of(last)]])


def gram_of(lower: Array) -> Array:
    """`lower.T @ lower` for a lower triangular matrix, likewise."""
    if len(lower) < SMALLEST_SPLIT:
        return lower.T @ lower
    first, below, last = _halves(lower)
    across = below.T @ last
    return jnp.block([[gram_of(first) + below.T @ below, across], [across.T, gram_of(last)]])


def _halves(lower: Array) -> tuple[Array, Array, Array]:
    """Its upper left, lower left and lower right blocks."""
    half = len(lower) // 2
    return lower[:half, :half], lower[half:, :half], lower[half:, half:]
