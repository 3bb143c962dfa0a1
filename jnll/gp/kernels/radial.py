"""Kernels of the distance between features. The methods after `evaluate` are only faster than the automatic ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.tree_util import Partial

from jnll.gp.kernels.base import Expansion, Kernel, outer_per_pair, within_columns
from jnll.numerics.arrays import Array, Index, is_jax, squared_lengths, with_derivative, xp


class Derivatives(NamedTuple):
    """Of a profile, by minus half the squared distance. Each is worked out only if it is asked for."""

    value: Array
    tail: Array
    cauchy: Array

    @property
    def first(self) -> Array:
        return self.value * self._decay

    @property
    def second(self) -> Array:
        return self.value * (self._decay**2 + (self.tail * self.cauchy) ** 2)

    @property
    def _decay(self) -> Array:
        return 1 - self.tail + self.tail * self.cauchy


class Profile(struct.PyTreeNode):
    """`variance · exp(−(1 − tail) s) / (1 + tail s)` at half the squared distance s: Gaussian times Cauchy."""

    variance: Array
    tail: Array  # from 0 to 1

    def at(self, s: Array) -> Derivatives:
        cauchy = 1 / (1 + self.tail * s)
        return Derivatives(self.variance * xp.exp((self.tail - 1) * s) * cauchy, self.tail, cauchy)

    def between(self, a: Array, b: Array) -> Derivatives:
        """For each pair of a row of a and a row of b."""
        return self.as_matrices(len(a), len(b)).at(half_squared_distances(a, b))

    def as_matrices(self, rows: int, columns: int) -> "Profile":
        """XLA sums the derivative of a product far faster than that of a broadcast."""
        if not is_jax(self):
            return self
        return jax.tree.map(lambda number: jnp.full((rows, 1), number) @ jnp.ones((1, columns)), self)


def half_squared_distances(a: Array, b: Array) -> Array:
    """Between the rows of a and of b, as one matrix product."""
    return _to_targets(a, _as_targets(b))


def _as_targets(b: Array) -> Array:
    """`(features + 2, rows)`, which is all that the distances need of the second points."""
    return xp.column_stack([-b, xp.ones_like(b[:, 0]), squared_lengths(b) / 2]).T


def _to_targets(a: Array, targets: Array) -> Array:
    return _not_negative(xp.column_stack([a, squared_lengths(a) / 2, xp.ones_like(a[:, 0])]) @ targets)


@with_derivative(lambda given, changes: (_not_negative(*given), *changes))
def _not_negative(s: Array) -> Array:
    """Only rounding takes it below zero, so the derivative stays as it is."""
    return xp.maximum(s, 0)


def _by_first_points(given: tuple[Profile, Array], changes: tuple[Profile, Array]) -> tuple[Array, Array]:
    """As in `numerics.symmetric.among`. By hand it takes half as many passes over the matrix."""
    (profile, features), (change, moves) = given, changes
    s = half_squared_distances(features, features)
    found = profile.at(s)
    value, first = found.value, found.first
    ones = jnp.ones(len(features))
    approach = jnp.column_stack([moves, jnp.sum(moves * features, axis=1)]) @ jnp.column_stack([features, -ones]).T
    relative_change = jax.tree.map(jnp.divide, change, profile).as_matrices(*s.shape)
    of_variance = value * relative_change.variance
    of_tail = s * (value - first) * relative_change.tail
    return value, of_variance + of_tail + 2 * first * approach


@with_derivative(_by_first_points)
def _among_values(profile: Profile, features: Array) -> Array:
    return profile.at(half_squared_distances(features, features)).value


class Radial(Kernel):
    profile: Profile

    def features(self, a: Array) -> Array:
        """`(..., features)` of points `(..., n)`."""
        raise NotImplementedError

    def evaluate(self, a: Array, b: Array) -> Array:
        difference = self.features(a) - self.features(b)
        return self.profile.at(difference @ difference / 2).value

    def diagonal(self, a: Array) -> Array:
        return xp.full(len(a), self.profile.variance)

    def value_value(self, a: Array, b: Array) -> Array:
        return self._between(a, b).value

    def among_values(self, a: Array) -> Array:
        return _among_values(self.profile, self.features(a))

    def gradient_value(self, a: Array, b: Array, columns: Index) -> Array:
        return self._between(a, b).first[:, None] * self._approach(a, b, columns)

    def gradient_gradient(self, a: Array, columns: Index) -> Array:
        profile = self._between(a, a)
        of_distance = profile.second[:, None, :, None] * outer_per_pair(self._approach(a, a, columns))
        return self._of_features(profile.first, a, columns) + of_distance

    def expansion(self, centres: Array, value_weights: Array, gradient_weights: Array | None) -> Expansion:
        there, by_moves = self.features(centres), None
        if gradient_weights is not None:
            moves = self._moves(centres, gradient_weights)
            by_moves = moves.T, xp.sum(there * moves, axis=1)
        return Partial(Radial._about_features, self, _as_targets(there), value_weights, by_moves)

    def _about_features(self, targets: Array, value_weights: Array, by_moves: tuple | None, a: Array) -> Array:
        here = self.features(a)
        profile = self.profile.at(_to_targets(here, targets))
        if by_moves is None:
            return profile.value @ value_weights
        approach = here @ by_moves[0] - by_moves[1]
        return (profile.value * value_weights + profile.first * approach) @ np.ones(len(value_weights))

    def _between(self, a: Array, b: Array) -> Derivatives:
        return self.profile.between(self.features(a), self.features(b))

    def _moves(self, a: Array, changes: Array) -> Array:
        """`(i, features)` what small changes of the points do to their features."""
        raise NotImplementedError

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

    def _moves(self, a: Array, changes: Array) -> Array:
        return self.features(changes)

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

    def _moves(self, a: Array, changes: Array) -> Array:
        return changes @ self.projection + (2 * a * changes @ self.curvature)[..., None] * self._is_first

    def _approach(self, a: Array, b: Array, columns: Index) -> Array:
        jacobian = self._jacobian(a, columns)
        return jacobian @ self.features(b).T - xp.sum(jacobian * self.features(a)[:, None], axis=2, keepdims=True)

    def _of_features(self, factor: Array, a: Array, columns: Index) -> Array:
        jacobian = self._jacobian(a, columns)
        return factor[:, None, :, None] * xp.tensordot(jacobian, jacobian, axes=(2, 2))

    def _jacobian(self, a: Array, columns: Index) -> Array:
        """`(i, column, coordinate)`."""
        return self.projection[columns] + 2 * (a * self.curvature)[:, columns, None] * self._is_first

    @property
    def _is_first(self) -> np.ndarray:
        return np.eye(self.projection.shape[1])[0]
