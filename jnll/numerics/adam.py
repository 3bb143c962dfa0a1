"""A few steps of Adam on a vector, which is how the small processes find their hyperparameters."""

from collections.abc import Callable
from typing import Any

import jax

from jnll.numerics.arrays import Array, Tree


def adam(
    gradient: Callable[[Array], tuple[Array, Tree]],
    start: Array,
    steps: int,
    rate: float,
    last_share: float = 0.0,
    **settings: Any,
) -> tuple[Array, Tree]:
    """The last position, and whatever else `gradient` gave at each step, stacked.

    The rate falls as a cosine to `last_share` of itself. The other settings are those of `optax.adam`.
    """
    import optax  # not needed to predict

    optimiser = optax.adam(optax.cosine_decay_schedule(rate, steps, last_share), **settings)

    def step(state: tuple[Any, Any], _: None) -> tuple[tuple[Any, Any], Tree]:
        position, memory = state
        slopes, record = gradient(position)
        change, memory = optimiser.update(slopes, memory)
        return (position + change, memory), record

    (last, _), records = jax.lax.scan(step, (start, optimiser.init(start)), length=steps)
    return last, records
