"""The root of a correlation matrix, which turns independent normal numbers into correlated ones."""

import numpy as np
import scipy

from jnll.numerics.arrays import Array, is_jax, xp

FEW_POINTS = 256


def correlation_root(covariance: Array) -> Array:
    """A square matrix with unit rows, whose products are the correlations. Rounding may have left them indefinite.

    The symmetric root is unique, so it gives the same draws in any precision. For many points it takes too long.

    >>> root = correlation_root(np.array([[4.0, 1], [1, 1]]))
    >>> (root @ root.T).round(9)
    array([[1. , 0.5],
           [0.5, 1. ]])
    """
    is_symmetric = is_jax(covariance) or len(covariance) <= FEW_POINTS
    root = _symmetric_root(covariance) if is_symmetric else _pivoted_root(covariance)
    return root / xp.linalg.norm(root, axis=1, keepdims=True)


def _symmetric_root(covariance: Array) -> Array:
    variances = covariance.diagonal()
    deviations = xp.sqrt(xp.where(variances > 0, variances, 1))
    correlation = xp.where(xp.eye(len(variances)) > 0, 1, xp.clip(covariance / deviations / deviations[:, None], -1, 1))
    eigenvalues, eigenvectors = xp.linalg.eigh(correlation)
    return eigenvectors * xp.sqrt(xp.maximum(eigenvalues, 0)) @ eigenvectors.T


def _pivoted_root(covariance: Array) -> np.ndarray:
    """By Cholesky's method. The largest variances go first, since rounding spoils the smallest the most."""
    factor, order, rank, _ = scipy.linalg.lapack.dpstrf(covariance.T, lower=True)
    factor = np.tril(factor)
    factor[:, rank:] = 0
    left_over = np.arange(rank, len(factor))
    factor[left_over, left_over] = ~factor[rank:].any(axis=1)  # a point with no variance is like no other
    return factor[np.argsort(order)]
