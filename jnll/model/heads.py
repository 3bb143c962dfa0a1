"""Heads: from all coordinates z of a point x to the active ones."""

from typing import Protocol

from flax import struct
from jax import Array

from jnll.numerics.precision import Precise


class Head(Protocol):
    """x comes along with z = g(x) only to save inverting the map."""

    def __call__(self, z: Array, x: Array) -> Array: ...


class Leading(struct.PyTreeNode):
    """The paper's head: the first coordinates."""

    active: int = struct.field(pytree_node=False)

    def __call__(self, z: Array, x: Array) -> Array:
        return z[: self.active]


class Consensus(struct.PyTreeNode):
    """The default fit's head: what the draws of its posterior agree on."""

    posterior: Precise

    def __call__(self, z: Array, x: Array) -> Array:
        return self.posterior(x)[None]
