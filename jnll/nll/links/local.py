"""A polynomial through the nearest training points, fitted anew at each query."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from flax import struct

from jnll.errors import require_count
from jnll.nll.links.base import Link
from jnll.nll.links.polynomial import monomials
from jnll.numerics.arrays import Array

RANK_TOLERANCE = 1e-5  # of the largest singular value: tied neighbours lower the rank
TIED = 1e-6  # neighbours that spread less than this lie at one place


class LocalCurve(struct.PyTreeNode):
    t: Array  # (rows, active)
    y: Array  # (rows,)
    neighbours: int = struct.field(pytree_node=False)
    degree: int = struct.field(pytree_node=False)

    def __call__(self, t: Array) -> Array:
        # In float32, XLA picks the nearest without sorting every row.
        nearest = jax.lax.top_k(-jnp.sum((self.t - t) ** 2, axis=1).astype(jnp.float32), self.neighbours)[1]
        near = jnp.asarray(self.t)[nearest]
        y = jnp.asarray(self.y)[nearest]
        centre = near.mean(axis=0)
        spread = near.std(axis=0)
        spread = jnp.where(spread > TIED, spread, 1)
        design = jnp.stack(monomials((near - centre) / spread, self.degree), axis=1)
        coefficients = self.least_squares(design, y - y.mean())
        return y.mean() + jnp.stack(monomials((t - centre) / spread, self.degree)) @ coefficients

    @staticmethod
    def least_squares(design: Array, y: Array) -> Array:
        return jnp.linalg.pinv(design, rtol=RANK_TOLERANCE) @ y


@dataclass(frozen=True)
class Local(Link):
    """The paper's local quadratic on 10 neighbours. It jumps where the neighbours change."""

    neighbours: int = 10
    degree: int = 2

    def __post_init__(self) -> None:
        require_count("neighbours", self.neighbours)
        require_count("degree", self.degree)

    def _fit(self, t: Array, y: Array, seed: Array | int) -> LocalCurve:
        return LocalCurve(t, y, min(self.neighbours, len(t)), self.degree)
