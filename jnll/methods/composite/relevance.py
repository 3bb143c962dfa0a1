"""An input that matters to other outputs likely matters to this one."""

from collections.abc import Sequence

from jnll.methods.composite.planes import planes
from jnll.numerics.arrays import TINY, Array, xp

LEAST_SHARE = 0.05  # of an even share, that any input is credited with
SOFTENING = 0.25  # a power, which keeps the hint a mere hint


def relevance_hints(outputs: Sequence[tuple[Array, Array]]) -> list[Array | None]:
    """For each output's `(x, y)`, the relevance `(n,)` of the inputs that the other outputs suggest."""
    if len(outputs) < 2:
        return [None] * len(outputs)
    shares = xp.stack([_linear_shares(x, y) for x, y in outputs])
    of_others = (shares.sum(axis=0) - shares) / (len(shares) - 1)
    return list((of_others * shares.shape[1] + LEAST_SHARE) ** SOFTENING)


def _linear_shares(x: Array, y: Array) -> Array:
    """Each input's share in a plane through the ranks of the output, which no wild value can tilt far."""
    ranks = xp.argsort(xp.argsort(y, stable=True)) / len(y)
    effects = (planes(x, ranks[:, None]).slopes[:, 0] * x.std(axis=0)) ** 2
    return effects / (effects.sum() + TINY)
