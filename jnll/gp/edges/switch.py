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
    edges: tuple[Edge, ...]  # each sets one regime, from the second on, apart from those before it. A kink has none.
    kink: Array  # 1 if the output is the highest regime, -1 if it is the lowest, and 0 if the edges decide
    width: Array  # the gap between regimes, in standard outputs, over which the choice at a kink becomes sure
    trim: Scalar = TRIM

    @classmethod
    def at_edges(cls, indicators: Indicators, edges: tuple[Edge, ...]) -> Self:
        return cls(indicators, edges, np.zeros(()), np.ones(()))

    @classmethod
    def at_a_kink(cls, indicators: Indicators, sign: float, width: float) -> Self:
        return cls(indicators, (), np.asarray(sign, float), np.asarray(width))

    def chances(self, x: Array, means: Array) -> Array:
        if not self.edges:
            return self.chances_at_kink(means)[..., None, :]
        features = padded(self.indicators(x), self.edges[0].mean.shape[-1])
        return self.chances_beyond(xp.stack([over_rows(Edge.chances, edge, features) for edge in self.edges], axis=-1))

    def chances_beyond(self, beyond: Array) -> Array:
        """The chances `(..., K)` of the regimes, from those `(..., K − 1)` of lying beyond each edge."""
        chances = []
        left: Scalar = 1.0
        for own in reversed(xp.unstack(beyond, axis=-1)):
            chances.append(left * own)
            left = left * (1 - own)
        return xp.stack([left, *reversed(chances)], axis=-1)

    def chances_at_kink(self, means: Array) -> Array:
        """The chances `(..., K)` of the regimes, from their standard predictions."""
        return softmax(2 * self.kink * means / self.width)

    def shares(self, x: Array, means: Array) -> Array:
        return self.trimmed(self.chances(x, means).mean(axis=-2))

    def trimmed(self, chances: Array) -> Array:
        """Of two regimes, these shares give the trimmed mean."""
        rest = xp.maximum(chances - self.trim, 0)
        return rest / rest.sum(axis=-1, keepdims=True)
