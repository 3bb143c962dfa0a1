"""Plain kriging with its few settings from a grid. It takes milliseconds, and so can check every fit.

A large table is cut into blocks of rows, which count as independent.
"""

from math import ceil
from typing import NamedTuple

import numpy as np

from jnll.numerics.arrays import TINY, Array, take, xp

BLOCK = 256  # rows, at most
LENGTHSCALES = (1.0, 2.5, 6.0)  # in standard deviations of the weighted inputs
NUGGETS = np.logspace(-8, 0, 9)  # as a share of the kernel's variance
CONSTANT = 10.0  # the variance of the mean, likewise


class Kriging(NamedTuple):
    """The spectrum of a Matérn kernel for each lengthscale."""

    eigenvalues: Array  # (lengthscales, blocks, rows of a block)
    eigenvectors: Array
    is_counted: Array  # (rows,)

    @classmethod
    def of(cls, w: Array, is_counted: Array) -> "Kriging":
        """On weighted inputs `(rows, n)` whose mean squared length is 1."""
        blocks = ceil(len(w) / BLOCK)
        w, mask = w.reshape(blocks, -1, w.shape[1]), is_counted.reshape(blocks, -1)
        squares = xp.sum(w * w, axis=2)
        distances = xp.sqrt(xp.maximum(squares[:, :, None] + squares[:, None] - 2 * w @ w.mT, 0))
        r = 5**0.5 * distances / np.reshape(LENGTHSCALES, (-1, 1, 1, 1))
        kernels = (CONSTANT + (1 + r + r**2 / 3) * xp.exp(-r)) * mask[:, :, None] * mask[:, None]
        eigenvalues, eigenvectors = xp.linalg.eigh(kernels)
        return cls(xp.maximum(eigenvalues, 0), eigenvectors, is_counted)

    def likeliest(self, y: Array) -> "Fit":
        """With the variance profiled out."""
        count = self.is_counted.sum()
        blocks = (self.is_counted * y).reshape(self.eigenvalues.shape[1:])
        projections = (blocks[:, None] @ self.eigenvectors)[:, :, 0]
        variances = self.eigenvalues + NUGGETS[:, None, None, None]
        squares = xp.sum(projections**2 / variances, axis=(2, 3))
        log_determinant = xp.sum(xp.log(variances), axis=(2, 3)) - (len(y) - count) * np.log(NUGGETS)[:, None]
        log_likelihood = -(count * xp.log(squares / count + TINY) + log_determinant) / 2
        nugget, lengthscale = xp.divmod(log_likelihood.argmax(), len(LENGTHSCALES))
        vectors = take(self.eigenvectors, lengthscale)
        precision = vectors / take(take(variances, nugget), lengthscale)[:, None] @ vectors.mT
        return Fit(precision, self.is_counted, log_likelihood.max())


class Fit(NamedTuple):
    precision: Array  # (blocks, rows of a block, rows of a block)
    is_counted: Array
    log_likelihood: Array

    def times(self, values: Array) -> Array:
        """The precision times `(..., rows)`."""
        blocks = (self.is_counted * values).reshape(*values.shape[:-1], *self.precision.shape[:2])
        return self.is_counted * xp.einsum("...bi,bij->...bj", blocks, self.precision).reshape(values.shape)

    @property
    def diagonal(self) -> Array:
        return xp.diagonal(self.precision, axis1=1, axis2=2).ravel()

    def left_out_residuals(self, y: Array) -> Array:
        return self.times(y) / self.diagonal
