"""The default fit's network: the paper's Verlet layers as the map, and a small dense link from their coordinates.

A narrow network passes on one active coordinate, as the paper does, which suits few runs. A wide one passes on all.
It is trained on values and gradients together, by Muon (Jordan and others, 2024). It works in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import struct

from jnll.model.maps import Chain, Diagonal
from jnll.nll.revnet import TrainedRevNet, Weights
from jnll.numerics import muon
from jnll.numerics.arrays import Array, take, xp
from jnll.numerics.loops import Loops

LAYERS = 3
NARROW_LAYERS = 8
LAYER_WIDTH = 32
TAU = 0.1
FIRST_SIZE = 0.5  # of the weights that meet the inputs, so that the network starts smooth
BIAS_SIZE = 0.3

SPARSITY = 1e-3  # the penalty on each input's scale, which switches idle inputs off


class Size(NamedTuple):
    is_narrow: bool
    width: int  # of the link's two layers
    batch: int
    steps: float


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

    @staticmethod
    def random(key: Array, n: int, is_narrow: bool, width: int) -> "Network":
        keys = iter(jax.random.split(key, 9))
        depth, active = (NARROW_LAYERS, 1) if is_narrow else (LAYERS, n)

        def normal(size: float, *shape: int) -> Array:
            return size * jax.random.normal(next(keys), shape, jnp.float32)

        half = (n + 1) // 2
        layers = {name: normal(FIRST_SIZE / half**0.5, depth, LAYER_WIDTH, half) for name in ("K1", "K2")}
        layers |= {name: normal(FIRST_SIZE, depth, LAYER_WIDTH) for name in ("b1", "b2")}
        return Network(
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
    start = loops.call(Network.random, key, n=examples.w.shape[1], is_narrow=size.is_narrow, width=size.width)
    data = examples, xp.argsort(~is_seen, stable=True)
    recipe = muon.Recipe(_loss, size.batch, rate=0.02, decay=0.07)
    return muon.trained(key, start, data, is_seen.sum(), size.steps, recipe, loops)


def _loss(network: Network, data: tuple[Examples, Array], picks: Array) -> Array:
    examples, seen_first = data
    batch = take(examples, seen_first[picks])
    predicted, pull_back = jax.vjp(network, batch.w)
    squares = (predicted - batch.y) ** 2
    if batch.grad is not None and batch.is_known is not None:
        squares += jnp.sum(batch.is_known * (pull_back(jnp.ones_like(predicted))[0] - batch.grad) ** 2, axis=1)
    return muon.root_mean(squares) + SPARSITY * jnp.exp(network.log_scales).sum()
