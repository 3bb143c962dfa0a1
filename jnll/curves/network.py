"""A network over the inputs and the axis together.

A shock or a resonance that moves with the inputs is a ridge in that joint space. A small first network shifts and
stretches a few copies of the axis, which straightens those level sets. It is trained by Muon, and works in float32.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.numerics.arrays import Array
from jnll.numerics.loops import Loops
from jnll.numerics.muon import LEG, Training, leg_of, started

WIDTH = 48
WARP_WIDTH = 16
COPIES = 4  # of the axis
AXIS_SIZE = 3.0  # of the first weights on the axis, along which a curve varies faster than with the inputs
INPUT_SIZE = 0.3
WARP_SIZE = 0.3

BATCH = 256
LEARNING_RATE = 0.015
WEIGHT_DECAY = 0.03
SPARSITY = 2e-3  # the penalty on each input's scale, which switches idle inputs off
LEAST_LOSS = 1e-12


class CurveNetwork(struct.PyTreeNode):
    log_scales: Array  # (n + 1,) of the inputs, and last of the axis
    warp: tuple[Array, Array, Array]  # a matrix, its bias and another matrix
    of_axis: Array  # (WIDTH,)
    matrices: tuple[Array, Array, Array]
    biases: tuple[Array, Array, Array]
    outer: Array
    offset: Array

    @classmethod
    def random(cls, key: Array, n: int) -> "CurveNetwork":
        keys = iter(jax.random.split(key, 9))

        def normal(size: float, *shape: int) -> Array:
            return size * jax.random.normal(next(keys), shape, jnp.float32)

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, jnp.float32)

        hidden = (normal(WIDTH**-0.5, WIDTH, WIDTH) for _ in range(2))
        return cls(
            log_scales=zeros(n + 1),
            warp=(normal(0.5 / n**0.5, n, WARP_WIDTH), normal(0.3, WARP_WIDTH), zeros(WARP_WIDTH, 2 * COPIES)),
            of_axis=normal(1, WIDTH),
            matrices=(normal(INPUT_SIZE / n**0.5, n, WIDTH), next(hidden), next(hidden)),
            biases=(normal(0.5, WIDTH), normal(0.5, WIDTH), normal(0.5, WIDTH)),
            outer=zeros(WIDTH),
            offset=zeros(),
        )

    def __call__(self, w: Array, s: Array) -> Array:
        """At inputs `(..., n)` and places `(...)`, which broadcast. Both lie in [-1, 1]."""
        w = w * jnp.exp(self.log_scales[:-1])
        moves = WARP_SIZE * jax.nn.silu(w @ self.warp[0] + self.warp[1]) @ self.warp[2]
        stretch, shift = (
            jnp.repeat(half, WIDTH // COPIES, axis=-1) for half in (moves[..., :COPIES], moves[..., COPIES:])
        )
        along = (s[..., None] * jnp.exp(stretch) + shift) * jnp.exp(self.log_scales[-1]) * self.of_axis
        hidden = jax.nn.silu(w @ self.matrices[0] + AXIS_SIZE * (along + self.biases[0] / 2))
        for matrix, bias in zip(self.matrices[1:], self.biases[1:], strict=True):
            hidden = jax.nn.silu(hidden @ matrix + bias)
        return hidden @ self.outer + self.offset


class Examples(NamedTuple):
    """Standardised, in float32."""

    w: Array  # (rows, n)
    s: Array  # (m,)
    y: Array  # (rows, m)
    grad: Array | None  # (rows, m, n) with NaN where not known
    gradient_weight: Array


def trained(key: Array, examples: Examples, is_seen: np.ndarray, legs: int, loops: Loops) -> CurveNetwork:
    """On the values that are seen, `(rows, m)`."""
    cells = np.argsort(~is_seen.ravel(), stable=True).astype(np.int32)

    def leg(state: Training, number: Array) -> Training:
        return loops.call(_leg, state, key, examples, cells, is_seen.sum(), number, np.array(legs), is_elementwise=True)

    return loops.fold(leg, loops.call(_start, key, n=examples.w.shape[1]), np.arange(legs)).parameters


def _start(key: Array, n: int) -> Training:
    return started(CurveNetwork.random(key, n), LEARNING_RATE, WEIGHT_DECAY)


def _leg(
    state: Training, key: Array, examples: Examples, cells: Array, count: Array, leg: Array, legs: Array
) -> Training:
    def loss(network: CurveNetwork, picks: Array) -> Array:
        rows, places = jnp.divmod(cells[picks], len(examples.s))
        predicted, pull_back = jax.vjp(lambda w: network(w, examples.s[places]), examples.w[rows])
        error = jnp.sqrt(jnp.mean((predicted - examples.y[rows, places]) ** 2) + LEAST_LOSS)
        if examples.grad is not None:
            true, own = examples.grad[rows, places], pull_back(jnp.ones_like(predicted))[0]
            squares = jnp.where(jnp.isnan(true), 0, own - jnp.nan_to_num(true)) ** 2
            error += examples.gradient_weight * jnp.sqrt(squares.sum(axis=1).mean() + LEAST_LOSS)
        return error + SPARSITY * jnp.exp(network.log_scales[:-1]).sum()

    picks = jax.random.randint(jax.random.fold_in(key, leg), (LEG, BATCH), 0, count, jnp.int32)
    return leg_of(state, loss, picks, leg, legs, LEARNING_RATE, WEIGHT_DECAY)
