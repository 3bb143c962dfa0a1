"""Training a small network by Muon (Jordan and others, 2024), in legs that are each one compiled call."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.arrays import Array

if TYPE_CHECKING:
    import optax

LEG = 500  # steps
WARM_UP = 50  # steps


class Training(NamedTuple):
    parameters: Any
    optimiser: Any


def started(parameters: object, rate: float, decay: float) -> Training:
    return Training(parameters, _optimiser(rate, decay).init(parameters))


def leg_of(
    state: Training,
    loss: Callable[[Any, Array], Array],
    picks: Array,
    leg: Array,
    legs: Array,
    rate: float,
    decay: float,
) -> Training:
    """A step on `loss(parameters, batch)` for each batch in `picks`. The rate warms up, and then falls as a cosine."""

    def step(state: Training, now: tuple[Array, Array]) -> tuple[Training, None]:
        index, batch = now
        gradient = jax.grad(loss)(state.parameters, batch)
        updates, optimiser = _optimiser(rate, decay).update(gradient, state.optimiser, state.parameters)
        share = jnp.minimum(index / WARM_UP, (1 + jnp.cos(np.pi * index / (LEG * legs))) / 2).astype(jnp.float32)
        moved = Training(jax.tree.map(lambda old, update: old + share * update, state.parameters, updates), optimiser)
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state), None

    return jax.lax.scan(step, state, (leg * LEG + jnp.arange(LEG), picks))[0]


def _optimiser(rate: float, decay: float) -> "optax.GradientTransformation":
    import optax  # not needed to predict

    return optax.contrib.muon(rate, weight_decay=decay, adam_weight_decay=0.0)
