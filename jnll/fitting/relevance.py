"""An input that matters to the other outputs of a table likely matters to this one."""

from collections.abc import Sequence

import numpy as np

from jnll.numerics.arrays import TINY, Array, xp

RIDGE = 0.1  # per row, for inputs of standard deviation 1
LEAST_SHARE = 0.05  # of an even share, that any input is credited with
SOFTENING = 0.25  # a power, so that the output's own runs still decide


def relevances(outputs: Sequence[tuple[Array, Array]]) -> list[Array | None]:
    """For each output's `(x, y)`, the relevance `(n,)` of the inputs that the other outputs suggest."""
    if len(outputs) < 2:
        return [None] * len(outputs)
    shares = xp.stack([_linear_shares(x, y) for x, y in outputs])
    of_others = (shares.sum(axis=0) - shares) / (len(shares) - 1)
    return list((of_others * shares.shape[1] + LEAST_SHARE) ** SOFTENING)


def _linear_shares(x: Array, y: Array) -> Array:
    """Each input's share in a ridge regression of the output's ranks, which no wild value can tilt far."""
    ranks = xp.argsort(xp.argsort(y, stable=True)) / len(y)
    standard = (x - x.mean(axis=0)) / xp.where(xp.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    slopes = xp.linalg.solve(standard.T @ standard + RIDGE * len(y) * np.eye(x.shape[1]), ranks @ standard)
    return slopes**2 / (xp.sum(slopes**2) + TINY)
