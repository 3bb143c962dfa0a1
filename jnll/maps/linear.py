"""An invertible matrix."""

import jax.numpy as jnp
from flax import struct
from jax import Array


class Linear(struct.PyTreeNode):
    matrix: Array  # (n, n)

    def forward(self, x: Array) -> Array:
        return self.matrix @ x

    def inverse(self, z: Array) -> Array:
        return jnp.linalg.inv(self.matrix) @ z
