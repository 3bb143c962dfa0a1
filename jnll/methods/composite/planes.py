"""Ridge regression with its leave-one-out residuals, for many outputs at once."""

from typing import NamedTuple

import numpy as np

from jnll.numerics.arrays import Array, xp

PENALTIES = np.logspace(-8, 2, 21)  # per row, for inputs of standard deviation 1
LEAST_FREEDOM = 1e-12  # of a row that a plane passes through exactly


class Planes(NamedTuple):
    slopes: Array  # (n, m)
    offsets: Array  # (m,)
    residuals: Array  # (rows, m) of each row when it is left out


def planes(x: Array, y: Array) -> Planes:
    """Through `x (rows, n)` and `y (rows, m)`. Each output gets the penalty that suits it best."""
    rows = len(x)
    size = xp.where(xp.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    left, singular, right = xp.linalg.svd((x - x.mean(axis=0)) / size, full_matrices=False)
    centred = y - y.mean(axis=0)
    along_modes = left.T @ centred

    slopes: Array = np.zeros((x.shape[1], y.shape[1]))
    residuals = centred * rows / (rows - 1)
    for penalty in rows * PENALTIES:
        shrinkage = singular**2 / (singular**2 + penalty)
        leverage = 1 / rows + left**2 @ shrinkage
        own_residuals = (centred - left * shrinkage @ along_modes) / (1 - leverage + LEAST_FREEDOM)[:, None]
        own_slopes = right.T * (singular / (singular**2 + penalty)) @ along_modes / size[:, None]
        is_better = xp.sum(own_residuals**2, axis=0) < xp.sum(residuals**2, axis=0)
        residuals = xp.where(is_better, own_residuals, residuals)
        slopes = xp.where(is_better, own_slopes, slopes)
    return Planes(slopes, y.mean(axis=0) - x.mean(axis=0) @ slopes, residuals)
