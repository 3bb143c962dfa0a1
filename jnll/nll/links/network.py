"""A small feed-forward network."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.errors import require_count, require_positive
from jnll.nll.links.base import Link
from jnll.numerics.arrays import Array, as_float_arrays

BIAS_DEVIATION = 0.5  # at the start, so that the units bend at different places


class Perceptron(nn.Module):
    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, t: Array) -> Array:
        for width in self.widths:
            t = jnp.tanh(nn.Dense(width, bias_init=nn.initializers.normal(BIAS_DEVIATION))(t))
        return nn.Dense(1)(t)[..., 0]


class NetworkCurve(struct.PyTreeNode):
    params: Mapping
    widths: tuple[int, ...] = struct.field(pytree_node=False)

    def __call__(self, t: Array) -> Array:
        return jnp.asarray(Perceptron(self.widths).apply(self.params, t))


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

    def _fit(self, t: Array, y: Array, seed: Array | int) -> NetworkCurve:
        params = _train(self, jax.random.key(seed), t.astype(np.float32), y.astype(np.float32))
        return NetworkCurve(as_float_arrays(params), self.widths)


@partial(jax.jit, static_argnums=0)
def _train(link: Network, key: jax.Array, t: Array, y: Array) -> Mapping:
    import optax  # not needed to predict

    net = Perceptron(link.widths)
    optimizer = optax.adam(link.learning_rate)

    def epoch(_: Array, carry: tuple) -> tuple:
        params, state, best, lowest = carry
        loss, gradient = jax.value_and_grad(lambda p: jnp.mean((y - NetworkCurve(p, link.widths)(t)) ** 2))(params)
        best = jax.tree.map(partial(jnp.where, loss < lowest), params, best)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(params, updates), state, best, jnp.fmin(loss, lowest)

    params = net.init(key, t)
    return jax.lax.fori_loop(0, link.epochs, epoch, (params, optimizer.init(params), params, jnp.float32(jnp.inf)))[2]
