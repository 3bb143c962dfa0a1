"""Maps applied one after another."""

from flax import struct
from jax import Array

from jnll.model.maps import Map


class Chain(struct.PyTreeNode):
    maps: tuple[Map, ...]

    def forward(self, x: Array) -> Array:
        for map in self.maps:
            x = map.forward(x)
        return x

    def inverse(self, z: Array) -> Array:
        for map in reversed(self.maps):
            z = map.inverse(z)
        return z
