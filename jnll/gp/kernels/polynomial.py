"""A constant, a plane and a quadratic. The methods after `evaluate` are only faster than the automatic ones."""

from jax.tree_util import Partial

from jnll.gp.kernels.base import Expansion, Kernel, outer_per_pair, within_columns
from jnll.numerics.arrays import Array, Index, xp


class Polynomial(Kernel):
    linear: Array  # (n,) the variance of each input's coefficient
    quadratic: Array  # (n,)

    def evaluate(self, a: Array, b: Array) -> Array:
        return 1 + self.linear @ (a * b) + (self.quadratic @ (a * b)) ** 2

    def diagonal(self, a: Array) -> Array:
        return 1 + a * a @ self.linear + (a * a @ self.quadratic) ** 2

    def value_value(self, a: Array, b: Array) -> Array:
        return 1 + a * self.linear @ b.T + (a * self.quadratic @ b.T) ** 2

    def gradient_value(self, a: Array, b: Array, columns: Index) -> Array:
        return self._coefficients(a, b, columns) * b[:, columns].T

    def gradient_gradient(self, a: Array, columns: Index) -> Array:
        coefficients = self._coefficients(a, a, columns)
        of_square = xp.broadcast_to(self.quadratic[columns, None] * a[:, columns].T, coefficients.shape)
        return within_columns(coefficients) + 2 * outer_per_pair(of_square)

    def expansion(self, centres: Array, value_weights: Array, gradient_weights: Array | None) -> Expansion:
        first_moment = value_weights @ centres
        second_moment = centres.T * value_weights @ centres
        if gradient_weights is not None:
            first_moment += gradient_weights.sum(axis=0)
            second_moment += 2 * centres.T @ gradient_weights
        curvature = self.quadratic[:, None] * second_moment * self.quadratic
        return Partial(_quadratic, value_weights.sum(), self.linear * first_moment, curvature)

    def _coefficients(self, a: Array, b: Array, columns: Index) -> Array:
        """`(i, column, j)` the derivative by each product of inputs `a × b`."""
        inner = a * self.quadratic @ b.T
        return self.linear[columns, None] + 2 * self.quadratic[columns, None] * inner[:, None]


def _quadratic(constant: Array, slope: Array, curvature: Array, a: Array) -> Array:
    return constant + a @ slope + a @ curvature * a @ xp.ones_like(slope)
