"""Kernels of the distance between features. The methods after `evaluate` are only faster than the automatic ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.tree_util import Partial

from jnll.gp.kernels.base import Expansion, Kernel, outer_per_pair, within_columns
from jnll.numerics.arrays import Array, Index


class Derivatives(NamedTuple):
    """Of a profile, by minus half the squared distance."""

    value: Array
    first: Array
    second: Array


class Profile(struct.PyTreeNode):
    """`variance · exp(−(1 − tail) s) / (1 + tail s)` at half the squared distance s: Gaussian times Cauchy."""

    variance: Array
    tail: Array  # from 0 to 1

    def at(self, s: Array) -> Derivatives:
        cauchy = 1 / (1 + self.tail * s)
        value = self.variance * jnp.exp((self.tail - 1) * s) * cauchy
        decay = 1 - self.tail + self.tail * cauchy
        return Derivatives(value, value * decay, value * (decay**2 + (self.tail * cauchy) ** 2))

    def between(self, a: Array, b: Array) -> Derivatives:
        """For each pair of a row of a and a row of b."""
        return self.as_matrices(len(a), len(b)).at(half_squared_distances(a, b))

    def as_matrices(self, rows: int, columns: int) -> "Profile":
        """XLA sums the derivative of a product far faster than that of a broadcast."""
        return jax.tree.map(lambda number: jnp.full((rows, 1), number) @ jnp.ones((1, columns)), self)


def half_squared_distances(a: Array, b: Array) -> Array:
    """Between the rows of a and of b, as one matrix product."""
    left = jnp.column_stack([a, jnp.sum(a * a, axis=1) / 2, jnp.ones(len(a))])
    right = jnp.column_stack([-b, jnp.ones(len(b)), jnp.sum(b * b, axis=1) / 2])
    s = left @ right.T
    return s + jax.lax.stop_gradient(jnp.maximum(-s, 0))  # rounding can take it below zero


@jax.custom_jvp
def _among_values(profile: Profile, features: Array) -> Array:
    return profile.at(half_squared_distances(features, features)).value


@_among_values.defjvp
def _by_first_points(given: tuple[Profile, Array], changes: tuple[Profile, Array]) -> tuple[Array, Array]:
    """As in `numerics.symmetric.among`. By hand it takes half as many passes over the matrix."""
    (profile, features), (change, moves) = given, changes
    s = half_squared_distances(features, features)
    value, first, _ = profile.at(s)
    ones = jnp.ones(len(features))
    approach = jnp.column_stack([moves, jnp.sum(moves * features, axis=1)]) @ jnp.column_stack([features, -ones]).T
    relative_change = jax.tree.map(jnp.divide, change, profile).as_matrices(*s.shape)
    of_variance = value * relative_change.variance
    of_tail = s * (value - first) * relative_change.tail
    return value, of_variance + of_tail + 2 * first * approach


class Radial(Kernel):
    profile: Profile

    def features(self, a: Array) -> Array:
        """`(..., features)` of points `(..., n)`."""
        raise NotImplementedError

    def evaluate(self, a: Array, b: Array) -> Array:
        difference = self.features(a) - self.features(b)
        return self.profile.at(difference @ difference / 2).value

    def diagonal(self, a: Array) -> Array:
        return jnp.full(len(a), self.profile.variance)

    def value_value(self, a: Array, b: Array) -> Array:
        return self._between(a, b).value

    def among_values(self, a: Array) -> Array:
        return _among_values(self.profile, self.features(a))

    def gradient_value(self, a: Array, b: Array, columns: Index) -> Array:
        return self._between(a, b).first[:, None] * self._approach(a, b, columns)

    def gradient_gradient(self, a: Array, columns: Index) -> Array:
        _, first, second = self._between(a, a)
        of_distance = second[:, None, :, None] * outer_per_pair(self._approach(a, a, columns))
        return self._of_features(first, a, columns) + of_distance

    def expansion(self, centres: Array, value_weights: Array, gradient_weights: Array | None) -> Expansion:
        moves = None if gradient_weights is None else jax.jvp(self.features, (centres,), (gradient_weights,))[1]
        return Partial(Radial._about_features, self, self.features(centres), value_weights, moves)

    def _about_features(self, there: Array, value_weights: Array, moves: Array | None, a: Array) -> Array:
        here = self.features(a)
        value, first, _ = self.profile.at(half_squared_distances(here, there))
        if moves is None:
            return value @ value_weights
        approach = here @ moves.T - jnp.sum(there * moves, axis=1)
        return (value * value_weights + first * approach) @ jnp.ones(len(there))

    def _between(self, a: Array, b: Array) -> Derivatives:
        return self.profile.between(self.features(a), self.features(b))

    def _approach(self, a: Array, b: Array, columns: Index) -> Array:
        """`(i, column, j)` the derivative of −s by a."""
        raise NotImplementedError

    def _of_features(self, factor: Array, a: Array, columns: Index) -> Array:
        """`(i, column, j, column)` the derivative of −s by both points, times a factor `(i, j)`."""
        raise NotImplementedError


class Stationary(Radial):
    """With a lengthscale for each input."""

    inverse_lengthscales: Array  # (n,)

    def features(self, a: Array) -> Array:
        return a * self.inverse_lengthscales

    def _approach(self, a: Array, b: Array, columns: Index) -> Array:
        return self.inverse_lengthscales[columns, None] ** 2 * (b[:, columns].T - a[:, columns, None])

    def _of_features(self, factor: Array, a: Array, columns: Index) -> Array:
        return within_columns(factor[:, None] * self.inverse_lengthscales[columns, None] ** 2)


class Ridge(Radial):
    """On a few learned coordinates. They are linear, but for the first: a quadric, whose level sets can close."""

    projection: Array  # (n, coordinates)
    curvature: Array  # (n,) the squares in the first coordinate

    def features(self, a: Array) -> Array:
        return a @ self.projection + (a * a @ self.curvature)[..., None] * self._is_first

    def directions(self, inputs: int) -> Array:
        return self.projection[:inputs]

    def _approach(self, a: Array, b: Array, columns: Index) -> Array:
        jacobian = self._jacobian(a, columns)
        return jacobian @ self.features(b).T - jnp.sum(jacobian * self.features(a)[:, None], axis=2, keepdims=True)

    def _of_features(self, factor: Array, a: Array, columns: Index) -> Array:
        jacobian = self._jacobian(a, columns)
        return factor[:, None, :, None] * jnp.einsum("irc,jsc->irjs", jacobian, jacobian)

    def _jacobian(self, a: Array, columns: Index) -> Array:
        """`(i, column, coordinate)`."""
        return self.projection[columns] + 2 * (a * self.curvature)[:, columns, None] * self._is_first

    @property
    def _is_first(self) -> np.ndarray:
        return np.eye(self.projection.shape[1])[0]
