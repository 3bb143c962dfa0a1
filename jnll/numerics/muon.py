"""Training a small network by Muon (Jordan and others, 2024), in rounds that are each one compiled call."""

from collections.abc import Callable
from math import ceil
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.arrays import Array, Tree
from jnll.numerics.loops import Loops

if TYPE_CHECKING:
    import optax

ROUND = 500  # steps
WARM_UP = 50  # steps
LEAST_MEAN_SQUARE = 1e-14  # under a root, whose derivative at 0 is infinite


class Recipe(NamedTuple):
    """How to train one kind of network."""

    loss: Callable[[Any, Any, Array], Array]  # of the network, the data, and the indices `(batch,)` of some examples
    batch: int
    rate: float
    decay: float = 0.0  # of the weights


def trained(
    key: Array, network: Tree, data: object, count: Array | int, steps: float, recipe: Recipe, loops: Loops
) -> Tree:
    """The network after about so many steps, on random batches of `count` examples.

    The learning rate warms up, and then falls to 0 as a cosine.
    """
    rounds = ceil(steps / ROUND)
    loops.expect(rounds)

    def advanced(state: tuple[Tree, Any], number: Array) -> tuple[Tree, Any]:
        return loops.call(_round, state, key, data, count, number, np.array(rounds), is_elementwise=True, recipe=recipe)

    return loops.scan(advanced, loops.call(_start, network, recipe=recipe), np.arange(rounds))[0]


def root_mean(squares: Array) -> Array:
    """The root of their mean. As a loss, its gradient keeps its size while the fit improves."""
    return jnp.sqrt(squares.mean() + LEAST_MEAN_SQUARE)


def _start(network: Tree, recipe: Recipe) -> tuple[Tree, Any]:
    return network, _optimiser(recipe).init(network)


def _round(state: Tree, key: Array, data: object, count: Array, number: Array, rounds: Array, recipe: Recipe) -> Tree:
    def step(state: Any, now: tuple[Array, Array]) -> tuple[Any, None]:
        (network, memory), (index, batch) = state, now
        updates, memory = _optimiser(recipe).update(jax.grad(recipe.loss)(network, data, batch), memory, network)
        share = jnp.minimum(index / WARM_UP, (1 + jnp.cos(np.pi * index / (ROUND * rounds))) / 2).astype(jnp.float32)
        moved = jax.tree.map(lambda old, update: old + share * update, network, updates), memory
        return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, state), None

    batches = jax.random.randint(jax.random.fold_in(key, number), (ROUND, recipe.batch), 0, count, jnp.int32)
    return jax.lax.scan(step, state, (number * ROUND + jnp.arange(ROUND), batches))[0]


def _optimiser(recipe: Recipe) -> "optax.GradientTransformation":
    import optax  # not needed to predict

    return optax.contrib.muon(recipe.rate, weight_decay=recipe.decay, adam_weight_decay=0.0)
