"""Leave-one-out kriging in closed form (Dubrule, 1983), which every small process shares."""

from typing import NamedTuple, Self

import numpy as np

from jnll.numerics.arrays import Array


class LeftOut(NamedTuple):
    """Kriging of some runs, and how each would be predicted from the others. Any axes in front are a batch.

    >>> LeftOut.of(np.array([[1, 0.5], [0.5, 1]]), np.array([[2.0], [4.0]])).residuals.round(9)
    array([[0.],
           [3.]])
    """

    precision: np.ndarray  # (..., rows, rows) the inverse of the runs' covariance
    weights: np.ndarray  # (..., rows, q) whose product with a point's kernel is its prediction
    residuals: np.ndarray  # (..., rows, q) each run's outputs, less their prediction from the other runs
    variances: np.ndarray  # (..., rows) of those residuals

    @classmethod
    def of(cls, covariance: Array, y: Array) -> Self:
        """From the runs' covariance `(..., rows, rows)` and their centred outputs `(rows, q)`."""
        precision = np.linalg.inv(covariance)
        weights = precision @ y
        variances = 1 / np.diagonal(precision, axis1=-2, axis2=-1)
        return cls(precision, weights, weights * variances[..., None], variances)
