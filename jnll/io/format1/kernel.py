"""The kernel terms of a format 1 default model: rational-quadratic, on bent inputs."""

import jax.numpy as jnp
from flax import struct

from jnll.io.format1.warp import bent
from jnll.numerics.arrays import Array


class Kernel(struct.PyTreeNode):
    """`(1 + d² / 2ν)^−ν`, where d is the distance between features. A large ν makes it a Gaussian."""

    bend: Array  # (n,)
    metric: Array  # (features, n)
    nu: Array

    def features(self, x: Array) -> Array:
        """For inputs `(..., n)` in the unit box."""
        return bent(self.bend, x) @ self.metric.T

    def profile(self, u: Array, centres: Array) -> tuple[Array, Array]:
        """The kernel between features `(..., features)` and centres, and its derivative by `−d²/2`."""
        half_squares = (jnp.sum(u * u, axis=-1, keepdims=True) + jnp.sum(centres * centres, axis=1)) / 2 - u @ centres.T
        value, decay = jnp.exp(-self.nu * jnp.log1p(half_squares / self.nu)), 1 / (1 + half_squares / self.nu)
        return value, value * decay


class Expansion(struct.PyTreeNode):
    """A function of one point, built from the kernel."""

    kernel: Kernel
    centres: Array  # (points, features)
    heights: Array  # (points,)
    slopes: Array | None = None  # (points, features)

    def __call__(self, x: Array) -> Array:
        u = self.kernel.features(x)
        k0, k1 = self.kernel.profile(u, self.centres)
        if self.slopes is None:
            return k0 @ self.heights
        return jnp.sum(k0 * self.heights + k1 * (self.slopes @ u - jnp.sum(self.slopes * self.centres, axis=1)))
