"""The link that the default fit learns."""

from typing import Any

from flax import struct
from jax import Array

from jnll.model.maps.warp import Warp


class Unwarp(struct.PyTreeNode):
    """The inverse of a warp of the output, whose runs go from `lowest` over `width`."""

    warp: Warp
    lowest: Any
    width: Any

    def __call__(self, t: Array) -> Array:
        return self.lowest + self.width * self.warp.inverse(t[0])
