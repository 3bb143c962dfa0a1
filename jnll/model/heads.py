"""Heads: from all coordinates z of a point x to the active ones."""

from collections.abc import Callable
from typing import Any, Protocol

from flax import struct
from jax import Array

from jnll.model.bump_sum import bump_sum

WAVE_SPACING = 0.3


class Head(Protocol):
    """x comes along with z = g(x) only to save inverting the map."""

    def __call__(self, z: Array, x: Array) -> Array: ...


class Leading(struct.PyTreeNode):
    """The paper's head: the first coordinates."""

    active: int = struct.field(pytree_node=False)

    def __call__(self, z: Array, x: Array) -> Array:
        return z[: self.active]


class Quadric(struct.PyTreeNode):
    """`c·z + ½ q·z²`, which by the Morse lemma covers a slope, a peak, a pit and a saddle.

    To it are added a wavy term per coordinate, and kernel terms.
    """

    c: Any
    q: Any
    offset: Any
    waves: Any  # (n, knots)
    corrections: tuple[Callable[[Array], Array], ...] = ()

    def __call__(self, z: Array, x: Array) -> Array:
        s = self.offset + self.c @ z + 0.5 * self.q @ (z * z) + bump_sum(self.waves, z, WAVE_SPACING)
        return sum((correction(x) for correction in self.corrections), start=s)[None]
