"""The default fit's covariance between points a and b of the warped inputs, and its derivatives.

    k(a, b) = 1 + Σ linear a b + (Σ quadratic a b)² + near(lengths a, lengths b) + ridge(t(a), t(b))

The learned coordinates t are linear, but for the first, which is a quadric and so can have closed level sets.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array


class Radial(struct.PyTreeNode):
    """`size · exp(−(1 − tail) s) / (1 + tail s)` at half the squared distance s: a Gaussian times a Cauchy kernel."""

    size: Any
    tail: Any  # from 0 to 1

    def __call__(self, a: Array, b: Array) -> tuple[Array, Array, Array]:
        """Between the rows of a and of b, with its first two derivatives by −s."""
        # As products, whose derivatives XLA sums many times faster than those of a broadcast.
        size, tail = (jnp.full((len(a), 1), number) @ jnp.ones((1, len(b))) for number in (self.size, self.tail))
        return Radial(size, tail)._at(half_squared_distances(a, b))

    def expansion(self, a: Array, centres: Array, heights: Array, slopes: Array | None) -> Array:
        """As `Kernel.expansion`."""
        value, fall, _ = self._at(half_squared_distances(a, centres))
        if slopes is None:
            return value @ heights
        return (value * heights + fall * (a @ slopes.T - jnp.sum(centres * slopes, axis=1))) @ jnp.ones(len(centres))

    def _at(self, s: Array) -> tuple[Array, Array, Array]:
        size, tail = self.size, self.tail
        cauchy = 1 / (1 + tail * s)
        value, decay = size * jnp.exp((tail - 1) * s) * cauchy, 1 - tail + tail * cauchy
        return value, value * decay, value * (decay**2 + (tail * cauchy) ** 2)


def half_squared_distances(a: Array, b: Array) -> Array:
    """Between the rows of a and of b, as one matrix product."""
    left = jnp.column_stack([a, jnp.sum(a * a, axis=1) / 2, jnp.ones(len(a))])
    s = left @ jnp.column_stack([-b, jnp.ones(len(b)), jnp.sum(b * b, axis=1) / 2]).T
    return s + jax.lax.stop_gradient(jnp.maximum(-s, 0))  # rounding can take it below zero


class Kernel(struct.PyTreeNode):
    """Points are `(rows, n)`. Derivatives are taken along some `columns`."""

    linear: Any  # (n,)
    quadratic: Any  # (n,)
    lengths: Any  # (n,) one over each input's length
    directions: Any  # (n, coordinates)
    bowl: Any  # (n,) the squares in the first coordinate
    near: Radial
    ridge: Radial

    def coordinates(self, a: Array) -> Array:
        return a @ self.directions + jnp.outer(a * a @ self.bowl, self._first())

    def values(self, a: Array, b: Array) -> Array:
        """Between the values at a and at b, `(i, j)`."""
        near, ridge = self._radial(a, b)
        return 1 + a * self.linear @ b.T + (a * self.quadratic @ b.T) ** 2 + near[0] + ridge[0]

    def variance(self, a: Array) -> Array:
        return 1 + a * a @ self.linear + (a * a @ self.quadratic) ** 2 + self.near.size + self.ridge.size

    def slopes(self, a: Array, b: Array, columns: Any) -> Array:
        """Between the derivatives at a and the values at b, `(i, column, j)`."""
        (near, ridge), (there, across, along) = self._radial(a, b), self._offsets(a, b, columns)
        polynomial = (
            self.linear[columns, None] + 2 * self.quadratic[columns, None] * (a * self.quadratic @ b.T)[:, None]
        )
        return polynomial * there + near[1][:, None] * across + ridge[1][:, None] * along

    def curvatures(self, a: Array, columns: Any, same_column: Any = 0.0) -> Array:
        """Among the derivatives at a, `(i, column, j, column)`. `same_column` is added within each column."""
        (near, ridge), (there, across, along) = self._radial(a, a), self._offsets(a, a, columns)
        same_column += self.linear[columns, None] + near[1][:, None] * self.lengths[columns, None] ** 2
        same_column += 2 * self.quadratic[columns, None] * (a * self.quadratic @ a.T)[:, None]
        squares = jnp.broadcast_to(self.quadratic[columns, None] * there, across.shape)
        left = jnp.stack([2 * squares, near[2][:, None] * across, ridge[2][:, None] * along])
        right = jnp.stack([squares, across, along]).transpose(0, 3, 1, 2)
        jacobian = self._jacobian(a, columns)
        turned = ridge[1][:, None, :, None] * jnp.einsum("irc,jsc->irjs", jacobian, jacobian)
        products = sum(one[..., None] * other[:, None] for one, other in zip(left, right, strict=True))
        return same_column[..., None] * np.eye(across.shape[1])[:, None] + turned + products

    def expansion(self, a: Array, centres: Array, heights: Array, slopes: Array | None) -> Array:
        """At each row of a, the kernel at the centres times `heights`, plus its derivatives there times `slopes`."""
        first, second, near, ridge = heights @ centres, centres.T * heights @ centres, None, None
        if slopes is not None:
            first, second = first + slopes.sum(axis=0), second + 2 * centres.T @ slopes
            near, ridge = slopes * self.lengths, jax.jvp(self.coordinates, (centres,), (slopes,))[1]
        return (
            heights.sum()
            + a @ (self.linear * first)
            + jnp.sum(a * self.quadratic @ second * a * self.quadratic, axis=1)
            + self.near.expansion(a * self.lengths, centres * self.lengths, heights, near)
            + self.ridge.expansion(self.coordinates(a), self.coordinates(centres), heights, ridge)
        )

    def _radial(self, a: Array, b: Array) -> tuple[tuple, tuple]:
        return self.near(a * self.lengths, b * self.lengths), self.ridge(self.coordinates(a), self.coordinates(b))

    def _offsets(self, a: Array, b: Array, columns: Any) -> tuple[Array, Array, Array]:
        """b itself, and the derivative by a of each radial term's −s. They broadcast to `(i, column, j)`."""
        there, jacobian = b[:, columns].T, self._jacobian(a, columns)
        across = self.lengths[columns, None] ** 2 * (there - a[:, columns, None])
        along = jacobian @ self.coordinates(b).T - jnp.sum(jacobian * self.coordinates(a)[:, None], 2, keepdims=True)
        return there, across, along

    def _jacobian(self, a: Array, columns: Any) -> Array:
        return self.directions[columns] + 2 * (a * self.bowl)[:, columns, None] * self._first()

    def _first(self) -> Any:
        return np.eye(self.directions.shape[1])[0]
