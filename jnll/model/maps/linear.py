"""An invertible matrix."""

from typing import Any

import jax.numpy as jnp
from flax import struct
from jax import Array


class Linear(struct.PyTreeNode):
    matrix: Any  # (n, n)

    def forward(self, x: Array) -> Array:
        return self.matrix @ x

    def inverse(self, z: Array) -> Array:
        return jnp.linalg.inv(self.matrix) @ z
