"""What New and Old NLL share: their settings, and training as one pure loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from numbers import Real
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jnll.errors import InputError, require_count, require_positive
from jnll.model.diagnostics import Diagnostics, History
from jnll.nll.links.base import Link
from jnll.nll.method import Learned, Method, Task, as_link
from jnll.nll.plan import Plan, Progress, first_state, stalled
from jnll.nll.revnet import Activation, RevNet, TrainedRevNet
from jnll.nll.watched_training import watched_training
from jnll.numerics import descent
from jnll.numerics.arrays import Array, Scalar, as_float_arrays
from jnll.numerics.tiles import tile

ACTIVATION_WORK = 24  # an activation costs about as much as this many multiplications


@dataclass(frozen=True, kw_only=True)
class RevNetMethod(Method):
    """The settings that New and Old NLL share."""

    layers: int = 30
    epochs: int = 5000
    learning_rate: float = 3e-3
    tau: float = 0.25
    activation: str | Activation = "tanh"
    optimizer: optax.GradientTransformation | None = None
    link: Link | str = "spline"
    patience: int | None = None

    _takes_checkpoints: ClassVar[bool] = True
    _fewest_inputs: ClassVar[int] = 2

    def __post_init__(self) -> None:
        self._net()
        as_link(self.link)
        require_count("epochs", self.epochs)
        require_positive("learning_rate", self.learning_rate)
        if self.patience is not None:
            require_count("patience", self.patience)
        if not isinstance(self.optimizer, optax.GradientTransformation | None):
            raise InputError(f"optimizer must come from optax, such as optax.adamw(1e-3), not {self.optimizer!r}.")

    def _net(self) -> RevNet:
        return RevNet(self.layers, self.tau, self.activation)


def row_work(net: RevNet, n: int) -> float:
    return 2.0 * net.layers * n * (n + ACTIVATION_WORK)


def optimizer_at(kind: Callable, rate: Scalar) -> optax.GradientTransformation:
    """The same object for the same number, so that a second fit compiles nothing."""
    return _remembered(kind, float(rate)) if isinstance(rate, Real) else kind(jnp.asarray(rate, np.float32))


@cache
def _remembered(kind: Callable, rate: float) -> optax.GradientTransformation:
    return kind(rate)


def trained(plan: Plan, key: Array, task: Task, sets: list[tuple], active: int, link: Link | str) -> Learned:
    if not task.loops.is_traced:
        progress, interrupted = watched_training(plan, key, task, sets)
    else:
        progress = _traced_training(plan, key, task, sets[0])
        interrupted = False
    epochs, *losses = progress.history.T
    map = TrainedRevNet.of(plan.net, as_float_arrays(progress.best))
    diagnostics = Diagnostics(history=History(epochs.astype(int), *losses), interrupted=interrupted)
    return replace(task.finish(map, int(active), link), diagnostics=diagnostics)


def _traced_training(plan: Plan, key: Array, task: Task, columns: tuple) -> Progress:
    """The same steps and checks as `watched_training`. After a stall, the state stays as it is."""
    rows, n = columns[0].shape
    batches, epochs_per_check = plan.schedule(rows)
    order = task.shuffler().permutation(rows) if batches > 1 else slice(None)
    data = tile(tuple(column[order] for column in columns), None, plan.tile_rows, batches)
    epochs = jnp.array([*range(0, plan.epochs, epochs_per_check), plan.epochs])

    def check(index: jax.Array, before: Progress) -> Progress:
        first = epochs[jnp.maximum(index - 1, 0)]
        last = jnp.where(stalled(before.history, first, plan.patience), first, epochs[index])
        state = descent.steps(
            plan.objective, plan.optimizer, None, before.state, data, batches * jnp.stack([first, last])
        )
        loss = descent.loss(plan.objective, None, state[0], data, rows)
        best = optax.tree.where(loss < jnp.nanmin(before.history[:, 1]), state[0], before.best)
        return Progress(state, best, jnp.asarray(before.history).at[index, 1].set(loss))

    state = first_state(plan.net, plan.optimizer, n, key)
    history = jnp.column_stack([epochs, jnp.full(len(epochs), np.inf)])
    return jax.lax.fori_loop(0, len(epochs), check, Progress(state, state[0], history))
