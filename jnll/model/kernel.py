"""A rational-quadratic kernel on bent inputs, for values and derivatives alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jnll.model.maps.warp import bent


class Readings(NamedTuple):
    """Linear readings of a function f. Reading p is `weights[p] · (f, ∇f)` at the point `rows[p]`."""

    rows: Any  # (count,) indices into the points
    weights: Any  # (count, 1 + n)


class Kernel(struct.PyTreeNode):
    """`(1 + d² / 2ν)^−ν`, where d is the distance between features. A large ν makes it a Gaussian."""

    bend: Any  # (n,)
    metric: Any  # (features, n)
    nu: Any

    def features(self, x: Array) -> Array:
        """For inputs `(..., n)` in the unit box."""
        return bent(self.bend, x) @ self.metric.T

    def profile(self, u: Array, centres: Array) -> tuple[Array, Array, Array]:
        """The kernel between features `(..., features)` and centres, and its first two derivatives by `−d²/2`."""
        half_squares = (jnp.sum(u * u, axis=-1, keepdims=True) + jnp.sum(centres * centres, axis=1)) / 2 - u @ centres.T
        value, decay = jnp.exp(-self.nu * jnp.log1p(half_squares / self.nu)), 1 / (1 + half_squares / self.nu)
        return value, value * decay, value * decay**2 * (1 + 1 / self.nu)

    def covariance(self, x: Array, readings: Readings) -> Array:
        """Between all readings at the points x, `(count, count)`."""
        rows, of_value = readings.rows, readings.weights[:, 0]
        u = self.features(x)
        own, direction = jax.jvp(self.features, (x[rows],), (readings.weights[:, 1:],))
        k0, k1, k2 = (part[rows] for part in self.profile(u, u))
        away = jnp.sum(direction * own, axis=1, keepdims=True) - direction @ u.T  # (count, points)
        with_values, with_offsets = k0 * of_value[:, None] - k1 * away, k1 * of_value[:, None] - k2 * away
        slopes = k1[:, rows] * (direction @ direction.T)
        return with_values[:, rows] * of_value - with_offsets[:, rows] * away.T[rows] + slopes

    def expansion(self, x: Array, weights: Array) -> "Expansion":
        """The sum of the kernel and its derivatives at the points x, with weights `(points, 1 + n)`."""
        centres, slopes = jax.jvp(self.features, (x,), (weights[:, 1:],))
        return Expansion(self, centres, weights[:, 0], slopes)


class Expansion(struct.PyTreeNode):
    """A function of one point, built from the kernel."""

    kernel: Kernel
    centres: Any  # (points, features)
    heights: Any  # (points,)
    slopes: Any = None  # (points, features)

    def __call__(self, x: Array) -> Array:
        u = self.kernel.features(x)
        k0, k1, _ = self.kernel.profile(u, self.centres)
        if self.slopes is None:
            return k0 @ self.heights
        return jnp.sum(k0 * self.heights + k1 * (self.slopes @ u - jnp.sum(self.slopes * self.centres, axis=1)))
