"""A small feed-forward network."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import struct
from jax import Array

from jnll.errors import require_count, require_positive
from jnll.model.links.base import Link
from jnll.numerics.rowwise import namespace


class Perceptron(nn.Module):
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, t: Array) -> Array:
        for width in self.widths:
            t = jnp.tanh(nn.Dense(width, bias_init=nn.initializers.normal(0.5))(t))
        return nn.Dense(1)(t)[..., 0]


class NetworkCurve(struct.PyTreeNode):
    params: Any
    widths: tuple[int, ...] = struct.field(pytree_node=False)

    def __call__(self, t: Array) -> Any:
        return Perceptron(self.widths).apply(self.params, t)


@dataclass(frozen=True)
class Network(Link):
    """The paper's two tanh layers of 20, trained by Adam. The parameters with the lowest loss are kept."""

    widths: tuple[int, ...] = (20, 20)
    epochs: int = 5000
    learning_rate: float = 0.05

    def __post_init__(self) -> None:
        object.__setattr__(self, "widths", tuple(self.widths))
        for width in self.widths:
            require_count("each width", width)
        require_count("epochs", self.epochs)
        require_positive("learning_rate", self.learning_rate)

    def _fit(self, t: np.ndarray, y: np.ndarray, seed: int) -> NetworkCurve:
        params = _train(self, jax.random.key(seed), t.astype(np.float32), y.astype(np.float32))
        return NetworkCurve(jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, float), params), self.widths)


@partial(jax.jit, static_argnums=0)
def _train(link: Network, key: Array, t: Array, y: Array) -> Any:
    net, optimizer = Perceptron(link.widths), optax.adam(link.learning_rate)

    def epoch(_: Array, carry: tuple) -> tuple:
        params, state, best, lowest = carry
        loss, slope = jax.value_and_grad(lambda p: jnp.mean((y - NetworkCurve(p, link.widths)(t)) ** 2))(params)
        best = jax.tree.map(partial(jnp.where, loss < lowest), params, best)
        updates, state = optimizer.update(slope, state)
        return optax.apply_updates(params, updates), state, best, jnp.fmin(loss, lowest)

    params = net.init(key, t)
    return jax.lax.fori_loop(0, link.epochs, epoch, (params, optimizer.init(params), params, jnp.float32(jnp.inf)))[2]
