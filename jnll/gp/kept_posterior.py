"""A posterior as it answers NumPy's points, from what it has worked out once.

Predictions are asked for by the million, and come from one small compiled program. Variances are mostly linear algebra,
and come from NumPy with nothing to compile.
"""

import threading
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from cachetools import LRUCache, cached

from jnll.gp.posterior import ExpandedPosterior, FactorisedDraw, Posterior
from jnll.numerics.arrays import Array, on_host, take
from jnll.numerics.in_numpy import in_chunks
from jnll.numerics.precision import Precise
from jnll.numerics.rowwise import Rowwise, concrete_float64

BLOCK = 8  # points
REMEMBERED = 2**18  # numbers
FACTOR_BYTES = 512 * 2**20  # for all models together: a field of large fits would otherwise keep gigabytes


class KeptPosterior:
    def __init__(self, precise: Precise[Posterior]) -> None:
        self.posterior = on_host(precise).whole()
        self._latest: tuple[Array, np.ndarray] | None = None

    @cached_property
    def expanded(self) -> ExpandedPosterior:
        with concrete_float64():  # a kernel of one's own may need JAX
            return ExpandedPosterior.of(self.posterior)

    @cached_property
    def output(self) -> Rowwise:
        return Rowwise(ExpandedPosterior.output, self.expanded, BLOCK, threads=True)

    @cached_property
    def output_and_gradient(self) -> Rowwise:
        """Side by side."""
        return Rowwise(_output_and_gradient, self.expanded, 1, threads=True)

    def moments(self, x: Array) -> np.ndarray:
        """As `Posterior.moments`, at the points `(..., n)`."""

        def at(points: Array) -> Array:
            draws = (_factorised(self, index) for index in range(len(self.posterior.weights)))
            return self.posterior.pooled(np.stack([draw.at(points) for draw in draws]))

        # A joint draw, or the choice of a run, asks about the same points several times over.
        latest = self._latest
        if latest is not None and np.array_equal(latest[0], x):
            return latest[1].copy()
        found = in_chunks(at, x, width=len(self.posterior.runs))
        self._latest = (x.copy(), found.copy()) if found.size <= REMEMBERED else None
        return found

    def correlation(self, a: Array, b: Array) -> np.ndarray:
        """As `Posterior.correlation`."""
        return in_chunks(lambda points: _factorised(self, 0).correlation(points, b), a, width=len(b))


@cached(LRUCache(FACTOR_BYTES, lambda draw: draw.cholesky.nbytes), lock=threading.Lock())
def _factorised(kept: KeptPosterior, index: int) -> FactorisedDraw:
    return take(kept.posterior.draws, index).factorised(kept.posterior.runs)


def _output_and_gradient(expanded: ExpandedPosterior, x: Array) -> Array:
    return jnp.append(*jax.value_and_grad(expanded.output)(x))
