"""Dense linear algebra, all through SciPy's BLAS: with NumPy's as well, two thread pools would fight."""

import numpy as np
from scipy.linalg import blas, lapack


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left @ right`, for a matrix and a matrix or vector."""
    matrix, flip = (left, 0) if left.flags.f_contiguous else (left.T, 1)
    if right.ndim == 1:
        return blas.dgemv(1.0, matrix, right, trans=flip)
    return blas.dgemm(1.0, matrix, right, trans_a=flip)


def gram(matrix: np.ndarray) -> np.ndarray:
    """The lower triangle of `matrixᵀ matrix`."""
    return (
        blas.dsyrk(1.0, matrix, trans=1, lower=1) if matrix.flags.f_contiguous else blas.dsyrk(1.0, matrix.T, lower=1)
    )


def cholesky(symmetric: np.ndarray, diagonal: np.ndarray | float) -> np.ndarray:
    """The lower factor of `symmetric + diag(diagonal)`, with the least jitter that rounding calls for."""
    for jitter in (1e-13, 1e-11, 1e-8, 1e-4):
        matrix = np.array(symmetric, order="F")
        np.fill_diagonal(matrix, (1 + jitter) * symmetric.diagonal() + diagonal)
        factor, failed = lapack.dpotrf(matrix, lower=1, overwrite_a=1)
        if not failed and np.isfinite(factor.diagonal()).all():
            return factor
    raise np.linalg.LinAlgError("The matrix is not positive definite.")


def whiten(factor: np.ndarray, right: np.ndarray, transpose: bool = False) -> np.ndarray:
    """`factor⁻¹ right`, or `factor⁻ᵀ right`."""
    return lapack.dtrtrs(factor, right, lower=1, trans=int(transpose))[0]


def solve(factor: np.ndarray, right: np.ndarray) -> np.ndarray:
    return lapack.dpotrs(factor, right, lower=1)[0]


def invert_factor(factor: np.ndarray) -> np.ndarray:
    return lapack.dtrtri(factor, lower=1)[0]


def log_root_determinant(factor: np.ndarray) -> float:
    return float(np.log(factor.diagonal()).sum())
