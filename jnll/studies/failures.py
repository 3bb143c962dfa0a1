"""Where the simulation crashes, as far as its failed runs show. The edge is learned as that of a regime is."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from cachetools import LRUCache, cached

from jnll.data.conditions import filled
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.gp.edges.classifier import Edge, edge_of
from jnll.gp.indicators import Indicators
from jnll.gp.runs import padded, padded_runs
from jnll.numerics.arrays import Array
from jnll.numerics.rowwise import Rowwise, concrete_float64


@dataclass(frozen=True)
class SuccessClassifier:
    """Tells designs at which a run succeeds from those at which it crashes."""

    features: Callable[[Array], Array]  # of designs `(..., n)`, which may be traced: the unit box, and indicators
    edge: Edge
    failing: Rowwise  # the chance of a crash, from rows of padded features

    @classmethod
    def of(
        cls,
        samples: Samples,
        space: Space,
        most_runs: int = 200,  # of each outcome
        block: int = 16,  # of rows that are classified at once
    ) -> "SuccessClassifier | None":
        """The classifier of these runs, or None if none has failed."""
        if samples.failed is None or not len(samples.failed):
            return None
        indicators, low, high = Indicators.of(space), space.plain(space.lower), space.plain(space.upper)

        def features(x: Array) -> Array:
            plain = space.plain(filled(x, space.conditions, space.levels))
            return indicators((plain - low) / np.where(space.free, high - low, 1))

        good, failed = (features(x[:: 1 + len(x) // most_runs]) for x in (samples.x, samples.failed))
        edge = _edge(good, failed)
        return cls(features, edge, Rowwise(chance_of_failing, edge, block))

    def chance(self, x: np.ndarray) -> np.ndarray:
        """The chance that runs at the points `(rows, n)` succeed."""
        return 1 - self.failing(padded(self.features(x), len(self.edge.mean)))


@cached(LRUCache(4), key=lambda good, failed: (good.shape, good.tobytes(), failed.tobytes()))
def _edge(
    good: Array,
    failed: Array,
    chains: int = 8,
    stray: float = 0.02,  # the share of runs whose outcome has nothing to do with their inputs, as when a node fails
) -> Edge:
    x, sides = np.vstack([good, failed]), np.repeat([0.0, 1.0], [len(good), len(failed)])
    runs = padded_runs(x, sides, None, np.ones(len(x), bool), np.zeros(len(x), bool))
    with concrete_float64():
        return jax.device_get(edge_of(runs._replace(sides=padded(sides, len(runs.y))), chains, stray))


def chance_of_failing(edge: Edge, features: Array) -> Array:
    """At one design, from its padded features."""
    return edge.chances(features).mean()
