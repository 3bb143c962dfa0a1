"""How a RevNet is to be trained, and how far it has come."""

from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jax.sharding import Mesh

from jnll.model.maps.revnet import RevNet
from jnll.numerics import descent
from jnll.numerics.rowwise import namespace

STEPS_PER_CHECK = 100
STALL = 0.01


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

    def schedule(self, rows: int) -> tuple[int, int]:
        """The steps in an epoch, and the epochs between two checks."""
        batches = ceil(rows / (self.batch_size or rows))
        return batches, max(1, STEPS_PER_CHECK // batches)


class Progress(NamedTuple):
    state: tuple  # (params, optimizer state)
    best: Any
    history: Any  # a row per check: epoch, training loss and any validation loss

    @property
    def epoch(self) -> int:
        return int(self.history[-1, 0])


def first_state(net: RevNet, optimizer: optax.GradientTransformation, n: int, key: jax.Array) -> tuple:
    params = jax.tree.map(lambda leaf: leaf.astype(np.float32), net.init(key, np.zeros(n, np.float32)))
    return params, optimizer.init(params)


def stalled(history: Any, epoch: Any, patience: int | None) -> Any:
    """Whether the `patience` epochs up to this one took less than 1 % off the lowest loss."""
    xp, epochs, losses = namespace(history, epoch), history[:, 0], history[:, -1]
    earlier = epochs <= epoch - (patience or np.inf)
    before, lowest = (xp.min(losses, where=chosen, initial=1e30) for chosen in (earlier, epochs <= epoch))
    return earlier.any() & (lowest > before - STALL * abs(before))
