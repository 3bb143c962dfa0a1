"""Where the simulation crashes, as far as its failed runs show. The edge is learned as that of a regime is."""

from dataclasses import dataclass

import jax
import numpy as np
from cachetools import LRUCache, cached

from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.gp.edges.classifier import Edge, edge_of
from jnll.gp.indicators import Indicators
from jnll.gp.runs import padded, padded_runs
from jnll.numerics.rowwise import Rowwise, concrete_float64

MOST_RUNS = 200  # of each outcome
CHAINS = 8
STRAY = 0.02  # the share of runs whose outcome has nothing to do with their inputs, as when a node goes down
BLOCK = 16


@dataclass(frozen=True)
class SuccessClassifier:
    space: Space
    indicators: Indicators
    edge: Rowwise
    width: int  # of its padded inputs

    @classmethod
    def of(cls, samples: Samples, space: Space) -> "SuccessClassifier | None":
        """Or None, if no run has failed."""
        if samples.failed is None or not len(samples.failed):
            return None
        indicators = Indicators.of(space)
        good, failed = (
            _features(space, indicators, x[:: 1 + len(x) // MOST_RUNS]) for x in (samples.x, samples.failed)
        )
        edge = edge_of_failures(good, failed)
        return cls(space, indicators, Rowwise(_chance_of_failing, edge, BLOCK), len(edge.mean))

    def chance(self, x: np.ndarray) -> np.ndarray:
        """That runs at the points `(rows, n)` succeed."""
        return 1 - self.edge(padded(_features(self.space, self.indicators, x), self.width))


def _features(space: Space, indicators: Indicators, x: np.ndarray) -> np.ndarray:
    linear = (x - space.lower) / np.where(space.free, space.upper - space.lower, 1)
    return np.asarray(indicators(np.where(space.categorical, linear, space.unit(x))))


@cached(LRUCache(4), key=lambda good, failed: (good.shape, good.tobytes(), failed.tobytes()))
def edge_of_failures(good: np.ndarray, failed: np.ndarray) -> Edge:
    x, sides = np.vstack([good, failed]), np.repeat([0.0, 1.0], [len(good), len(failed)])
    runs = padded_runs(x, sides, None, np.ones(len(x), bool), np.zeros(len(x), bool))
    with concrete_float64():
        return jax.device_get(edge_of(runs._replace(sides=padded(sides, len(runs.y))), CHAINS, STRAY))


def _chance_of_failing(edge: Edge, features: jax.Array) -> jax.Array:
    return edge.chances(features).mean()
