"""How a RevNet is to be trained, and how far it has come."""

from dataclasses import dataclass
from math import ceil
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.sharding import Mesh

from jnll.nll.revnet import Params, RevNet
from jnll.numerics import descent
from jnll.numerics.arrays import Array, xp

STEPS_PER_CHECK = 100
STALL = 0.01  # the share of the loss that training must take off, within its patience, to go on
NO_LOSS_YET = 1e30  # finite, so that a share of it can be taken

State = tuple[Params, optax.OptState]


@dataclass(frozen=True)
class Plan:
    """How to train. `row_work` is the rough cost of one row in one step, in multiplications per forward pass."""

    net: RevNet
    objective: descent.Objective
    optimizer: optax.GradientTransformation
    epochs: int
    patience: int | None
    tile_rows: int
    row_work: float
    batch_size: int | None = None
    mesh: Mesh | None = None
    label: str = ""  # tells the checkpoints of different losses apart
    product_size: float = np.inf  # multiplications in its largest matrix product, if it is all small ones

    def schedule(self, rows: int) -> tuple[int, int]:
        """The steps in an epoch, and the epochs between two checks."""
        batches = ceil(rows / (self.batch_size or rows))
        return batches, max(1, STEPS_PER_CHECK // batches)


class Progress(NamedTuple):
    state: State
    best: Params
    history: Array  # a row per check: epoch, training loss and any validation loss

    @property
    def epoch(self) -> int:
        return int(self.history[-1, 0])


class Checkpointer(Protocol):
    def resume(self, fresh: Progress) -> Progress: ...

    def save(self, progress: Progress, only_if_due: bool = False) -> None: ...


def first_state(net: RevNet, optimizer: optax.GradientTransformation, n: int, key: Array) -> State:
    params = jax.tree.map(lambda leaf: leaf.astype(np.float32), net.init(jnp.asarray(key), np.zeros(n, np.float32)))
    return params, optimizer.init(params)


def stalled(history: Array, epoch: Array | int, patience: int | None) -> Array:
    """Whether the `patience` epochs up to this one took too little off the lowest loss."""
    epochs = history[:, 0]
    losses = history[:, -1]
    is_earlier = epochs <= epoch - (patience or np.inf)
    before = xp.min(losses, where=is_earlier, initial=NO_LOSS_YET)
    lowest = xp.min(losses, where=epochs <= epoch, initial=NO_LOSS_YET)
    return xp.any(is_earlier) & (lowest > before - STALL * abs(before))
