"""Cholesky factors and their inverses."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.lax.linalg import triangular_solve

from jnll.numerics.arrays import Array, diagonal_matrix, is_jax
from jnll.numerics.symmetric import with_true_derivative

EASING = 1e-8  # of the diagonal, far above any rounding
SMALLEST_SPLIT = 100  # rows: below this, joining the halves costs more than their zeros save


def cholesky_of(covariance: Array) -> Array:
    """The lower factor, from the upper triangle: LAPACK goes by columns, so it can then read the rows as they lie."""
    if not is_jax(covariance):
        factor, failure = scipy.linalg.lapack.dpotrf(covariance.T, lower=True)
        return factor * np.nan if failure else factor
    upper = jnp.asarray(with_true_derivative(covariance))
    return jax.lax.linalg.cholesky(upper.T, symmetrize_input=False)


def sure_cholesky(covariance: Array) -> Array:
    """A factorisation that only just held during the fit can fail under other rounding, and is then eased."""
    exact = cholesky_of(covariance)

    def eased() -> Array:
        return cholesky_of(covariance + diagonal_matrix(EASING * covariance.diagonal()))

    if is_jax(exact):
        return jax.lax.cond(jnp.isfinite(exact[-1, -1]), lambda: exact, eased)
    return exact if np.isfinite(exact[-1, -1]) else eased()


def whitened_by(cholesky: Array, columns: Array) -> Array:
    """`cholesky⁻¹ @ columns`."""
    if is_jax((cholesky, columns)):
        return jax.scipy.linalg.solve_triangular(cholesky, columns, lower=True)
    return scipy.linalg.blas.dtrsm(1.0, cholesky, columns.T, side=1, lower=True, trans_a=True).T  # with no copy


def inverse_of(cholesky: Array) -> Array:
    return precision_root(cholesky).T


def precision_root(cholesky: Array) -> Array:
    """The upper triangular `U` whose `U @ U.T` inverts the covariance. Going by halves spares the work on zeros."""
    rows = len(cholesky)
    if rows < SMALLEST_SPLIT:
        return _transposed(triangular_solve(cholesky, jnp.eye(rows), left_side=False, lower=True))
    half = rows // 2
    first = precision_root(cholesky[:half, :half])
    last = precision_root(cholesky[half:, half:])
    below = cholesky[half:, :half]
    return jnp.block([[first, -(first @ _transposed(below)) @ last], [jnp.zeros_like(below), last]])


def gram_of(upper: Array) -> Array:
    """`upper @ upper.T` for an upper triangular matrix, likewise."""
    if len(upper) < SMALLEST_SPLIT:
        return upper @ upper.T
    half = len(upper) // 2
    first, above, last = upper[:half, :half], upper[:half, half:], upper[half:, half:]
    across = above @ last.T
    return jnp.block([[gram_of(first) + above @ above.T, across], [across.T, gram_of(last)]])


def _transposed(matrix: Array) -> Array:
    """XLA would fold a plain transpose into the next product, and then take a routine that is twice as slow."""
    return jax.lax.optimization_barrier(matrix.T)
