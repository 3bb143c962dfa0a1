"""Verlet layers with a gain per unit, so that they can start as the identity."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.nll.revnet import split
from jnll.numerics.arrays import Array


class Shears(struct.PyTreeNode):
    """Half-steps that take turns: `v += Kᵀ (gain ⊙ tanh(K u + b))`, then the same with u and v swapped."""

    matrices: Array  # (half-steps, width, ⌈n/2⌉), an even number of half-steps
    biases: Array  # (half-steps, width)
    gains: Array  # (half-steps, width)

    def forward(self, x: Array) -> Array:
        return self._run(x, reverse=False)

    def inverse(self, z: Array) -> Array:
        return self._run(z, reverse=True)

    def _run(self, x: Array, reverse: bool) -> Array:
        movable = np.ones(self.matrices.shape[::2], bool)
        movable[::2, len(x) // 2 :] = False  # for odd n, v ends in a pad that stays zero

        def half_step(state: tuple[Array, Array], step: tuple) -> tuple[tuple[Array, Array], None]:
            matrix, bias, gain, mask = step
            read, moved = state[::-1] if reverse else state
            shift = mask * (gain * jnp.tanh(matrix @ read + bias) @ matrix)
            return ((read, moved - shift) if reverse else (moved + shift, read)), None

        steps = self.matrices, self.biases, self.gains, movable
        return jnp.concatenate(jax.lax.scan(half_step, split(x), steps, reverse=reverse)[0])[: len(x)]
