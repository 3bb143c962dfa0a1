"""Which regime a point lies in: by learned edges at a jump, and by the lowest or highest regime at a kink."""

from typing import Self

import numpy as np

from jnll.gp.edges.classifier import Edge
from jnll.gp.indicators import Indicators
from jnll.gp.runs import padded
from jnll.model.mixture import Gate
from jnll.numerics.arrays import Array, Scalar, softmax, xp
from jnll.numerics.rowwise import over_rows

TRIM = 0.05  # a regime that is less likely lies outside the 90 % interval, and so must not move the prediction


class Switch(Gate):
    """Its variants are the draws of the edges."""

    indicators: Indicators
    edges: tuple[Edge, ...]  # each sets one regime, from the second on, apart from those before it
    has_regime: Array  # (K,) True for the first few
    kink: Array  # 1 if the output is the highest regime, -1 if it is the lowest, and 0 if the edges decide
    width: Array  # the gap between regimes, in standard outputs, over which the choice at a kink becomes sure
    trim: Scalar = TRIM

    def chances(self, x: Array, means: Array) -> Array:
        if not self.edges:
            return self.at_kink(means)[..., None, :]
        features = padded(self.indicators(x), self.edges[0].mean.shape[-1])
        beyond = xp.stack([over_rows(Edge.chances, edge, features) for edge in self.edges], axis=-1)
        return self.given(beyond, means[..., None, :])

    def given(self, beyond: Array, means: Array) -> Array:
        """The chances `(..., K)`, from those of lying beyond each edge."""
        chances = []
        left: Scalar = 1.0
        for own in reversed(xp.unstack(self.has_regime[1:] * beyond, axis=-1)):
            chances.append(left * own)
            left = left * (1 - own)
        return xp.where(self.kink == 0, xp.stack([left, *reversed(chances)], axis=-1), self.at_kink(means))

    def at_kink(self, means: Array) -> Array:
        return softmax(xp.where(self.has_regime, 2 * self.kink * means / self.width, -np.inf))

    def shares(self, x: Array, means: Array) -> Array:
        return self.trimmed(self.chances(x, means).mean(axis=-2))

    def trimmed(self, chances: Array) -> Array:
        """Of two regimes, these shares give the trimmed mean."""
        rest = xp.maximum(chances - self.trim, 0)
        return rest / rest.sum(axis=-1, keepdims=True)

    @property
    def is_used(self) -> Array:
        return self.has_regime

    def pruned(self) -> Self:
        count = int(self.has_regime.sum())
        return self.replace(edges=() if self.kink else self.edges[: count - 1], has_regime=self.has_regime[:count])
