"""How far the truth may lie from a prediction."""

from typing import Any, Protocol

import jax.numpy as jnp
from flax import struct
from jax import Array

from jnll.surrogate import Surrogate


class Spread(Protocol):
    def half_width(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        """Half the interval at one point, with x and the result in the user's units."""


class ResidualSpread(struct.PyTreeNode):
    """One width everywhere, from the errors on held-out rows (split conformal prediction)."""

    misses: Any  # (count,) absolute errors, sorted

    def half_width(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        count = len(self.misses)
        return jnp.interp(level * (count + 1), jnp.arange(count + 1.0), jnp.pad(self.misses, (1, 0)))

    @property
    def highest_level(self) -> float:
        return len(self.misses) / (len(self.misses) + 1)
