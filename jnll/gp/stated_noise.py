"""Noise that the runs state, or that rounding implies, carried over to new points."""

import numpy as np
from flax import struct

from jnll.numerics.arrays import TINY, Array, xp

RIDGE = 0.2  # in runs: so that errors which do not follow the inputs give nearly a constant
LEAST_SHARE = 1e-6  # of the largest variance, that any run is credited with


class StatedNoise(struct.PyTreeNode):
    """A quadric through the logarithms of the runs' variances, which never leaves their range."""

    coefficients: Array  # (1 + 2n,)
    log_range: Array  # (2,)
    factor: Array  # gives the variances their mean, and is 0 if there are none

    @classmethod
    def fitted(cls, x: Array, variances: Array, is_counted: Array) -> "StatedNoise":
        largest = xp.max(variances * is_counted)
        logs = xp.log(xp.clip(variances / (largest + TINY), LEAST_SHARE, 1))
        terms = _terms(x) * is_counted[:, None]
        penalty = RIDGE * np.diag(np.arange(terms.shape[1]) > 0)
        coefficients = xp.linalg.solve(terms.T @ terms + penalty, terms.T @ logs)
        lowest = xp.min(logs, where=is_counted > 0, initial=0)
        shape = cls(coefficients, xp.stack([lowest, 0 * lowest]), np.ones(()))
        return shape.replace(factor=is_counted @ variances / (is_counted @ shape.variance(x)))

    def variance(self, x: Array) -> Array:
        """At points `(..., n)` in the unit box."""
        return self.factor * xp.exp(xp.clip(_terms(x) @ self.coefficients, self.log_range[0], self.log_range[1]))


def _terms(x: Array) -> Array:
    centred = 2 * x - 1
    return xp.concatenate([xp.ones_like(x[..., :1]), centred, centred**2], axis=-1)
