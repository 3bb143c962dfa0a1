"""Invertible maps between scaled inputs and coordinates. Each has `forward` and `inverse` for one point."""

from typing import Protocol

import jax.numpy as jnp
from flax import struct

from jnll.numerics.arrays import Array


class Map(Protocol):
    def forward(self, x: Array, /) -> Array: ...

    def inverse(self, z: Array, /) -> Array: ...


class Linear(struct.PyTreeNode):
    """An invertible matrix."""

    matrix: Array  # (n, n)

    def forward(self, x: Array) -> Array:
        return self.matrix @ x

    def inverse(self, z: Array) -> Array:
        return jnp.linalg.inv(self.matrix) @ z


class Diagonal(struct.PyTreeNode):
    """A shift and a scale for each input."""

    centre: Array  # (n,)
    scales: Array  # (n,)

    def forward(self, x: Array) -> Array:
        return (x - self.centre) * self.scales

    def inverse(self, z: Array) -> Array:
        return self.centre + z / self.scales


class Chain(struct.PyTreeNode):
    """Maps applied one after another."""

    maps: tuple[Map, ...]

    def forward(self, x: Array) -> Array:
        for map in self.maps:
            x = map.forward(x)
        return x

    def inverse(self, z: Array) -> Array:
        for map in reversed(self.maps):
            z = map.inverse(z)
        return z
