"""The default fit's network: the paper's Verlet layers as the map, and a small dense link from their coordinates.

A narrow network passes on one active coordinate, as the paper does, which suits few runs. A wide one passes on all.
It is trained on values and gradients together, by Muon (Jordan and others, 2024). It works in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.model.maps import Chain, Diagonal
from jnll.nll.revnet import TrainedRevNet, Weights
from jnll.numerics.arrays import Array, xp
from jnll.numerics.loops import Loops
from jnll.numerics.muon import LEG, Training, leg_of, started

LAYERS = 3
NARROW_LAYERS = 8
LAYER_WIDTH = 32
TAU = 0.1
FIRST_SIZE = 0.5  # of the weights that meet the inputs, so that the network starts smooth
BIAS_SIZE = 0.3

LEARNING_RATE = 0.02
WEIGHT_DECAY = 0.07
SPARSITY = 1e-3  # the penalty on each input's scale, which switches idle inputs off
LEAST_LOSS = 1e-12


class Size(NamedTuple):
    is_narrow: bool
    width: int  # of the link's two layers
    batch: int
    legs: int


class Examples(NamedTuple):
    """Standardised."""

    w: Array  # (rows, n)
    y: Array  # (rows,)
    grad: Array | None  # (rows, n), and 0 where not known
    is_known: Array | None


class Network(struct.PyTreeNode):
    log_scales: Array  # (n,)
    layers: Weights  # of the RevNet
    quadric: tuple[Array, Array] | None  # the coefficients of the coordinates and their squares, in the active one
    matrices: tuple[Array, Array]
    biases: tuple[Array, Array]
    outer: Array
    offset: Array

    @classmethod
    def random(cls, key: Array, n: int, is_narrow: bool, width: int) -> "Network":
        keys = iter(jax.random.split(key, 9))
        depth, active = (NARROW_LAYERS, 1) if is_narrow else (LAYERS, n)

        def normal(size: float, *shape: int) -> Array:
            return size * jax.random.normal(next(keys), shape, jnp.float32)

        half = (n + 1) // 2
        layers = {name: normal(FIRST_SIZE / half**0.5, depth, LAYER_WIDTH, half) for name in ("K1", "K2")}
        layers |= {name: normal(FIRST_SIZE, depth, LAYER_WIDTH) for name in ("b1", "b2")}
        return cls(
            log_scales=jnp.zeros(n, jnp.float32),
            layers=layers,
            quadric=(normal(n**-0.5, n), jnp.zeros(n, jnp.float32)) if is_narrow else None,
            matrices=(normal(FIRST_SIZE / active**0.5, active, width), normal(width**-0.5, width, width)),
            biases=(normal(BIAS_SIZE, width), normal(BIAS_SIZE, width)),
            outer=jnp.zeros(width, jnp.float32),
            offset=jnp.zeros((), jnp.float32),
        )

    @property
    def map(self) -> Chain:
        scales = xp.exp(self.log_scales)
        return Chain((Diagonal(0 * scales, scales), TrainedRevNet(self.layers, TAU, "tanh")))

    def __call__(self, w: Array) -> Array:
        """At the points `(..., n)`."""
        hidden = self.map.forward(w)
        if self.quadric is not None:
            hidden = (hidden @ self.quadric[0] + hidden**2 @ self.quadric[1])[..., None]
        for matrix, bias in zip(self.matrices, self.biases, strict=True):
            hidden = jax.nn.silu(hidden @ matrix + bias)
        return hidden @ self.outer + self.offset

    def confidence(self, w: Array) -> Array:
        return jnp.ones(w.shape[:-1])


def trained(key: Array, examples: Examples, is_seen: Array, size: Size, loops: Loops) -> Network:
    """On the rows that are seen."""
    seen_first = xp.argsort(~is_seen, stable=True)
    start = loops.call(_start, key, n=examples.w.shape[1], is_narrow=size.is_narrow, width=size.width)

    def leg(state: Training, number: Array) -> Training:
        arguments = state, key, examples, seen_first, is_seen.sum(), number, np.array(size.legs)
        return loops.call(_advance, *arguments, is_elementwise=True, batch=size.batch)

    return loops.fold(leg, start, np.arange(size.legs)).parameters


def _start(key: Array, n: int, is_narrow: bool, width: int) -> Training:
    return started(Network.random(key, n, is_narrow, width), LEARNING_RATE, WEIGHT_DECAY)


def _advance(
    state: Training, key: Array, examples: Examples, rows: Array, count: Array, leg: Array, legs: Array, batch: int
) -> Training:
    """A leg on batches from the first `count` of these rows."""

    def loss(network: Network, picks: Array) -> Array:
        return _loss(network, jax.tree.map(lambda leaf: leaf[rows[picks]], examples))

    picks = jax.random.randint(jax.random.fold_in(key, leg), (LEG, batch), 0, count, jnp.int32)
    return leg_of(state, loss, picks, leg, legs, LEARNING_RATE, WEIGHT_DECAY)


def _loss(network: Network, batch: Examples) -> Array:
    """The root mean square, whose gradient keeps its size as the fit improves."""
    predicted, pull_back = jax.vjp(network, batch.w)
    squares = (predicted - batch.y) ** 2
    if batch.grad is not None and batch.is_known is not None:
        squares += jnp.sum(batch.is_known * (pull_back(jnp.ones_like(predicted))[0] - batch.grad) ** 2, axis=1)
    error = jnp.sqrt(squares.mean() + LEAST_LOSS)
    return error + SPARSITY * jnp.exp(network.log_scales).sum()
