"""Training a RevNet: checks, the best parameters, stalls, checkpoints and Ctrl-C."""

import hashlib
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import jax
import numpy as np
import optax
from jax.sharding import Mesh, NamedSharding

from jnll.errors import InputError, require_count, require_positive
from jnll.io.checkpoint import Checkpoints, Progress
from jnll.methods.base import Learned, Method, Task, as_link, fit_link
from jnll.model.diagnostics import Diagnostics, History
from jnll.model.heads import Leading
from jnll.model.links.base import Link
from jnll.model.maps.revnet import Activation, RevNet, TrainedRevNet
from jnll.numerics import descent
from jnll.numerics.tiles import row_mesh, tile

STEPS_PER_CHECK = 100
WORK_PER_CALL = 3e9  # about half a second: Ctrl-C waits for a compiled call to end
WORK_WORTH_SHARING = 1e6  # below this per step, devices spend longer meeting than working
STALL = 0.01
LARGEST_WEIGHTS = 20  # past this every unit is saturated: the loss stays finite, but nothing is learned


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


def row_work(net: RevNet, n: int) -> float:
    return 2.0 * net.layers * n * (n + 24)  # the activations count as well as the products


def train(plan: Plan, task: Task, sets: list[tuple[np.ndarray, ...]], active: int, link: Link | str) -> Learned:
    """Train on the first of `sets`, and keep the parameters that do best on the last."""
    progress, interrupted = _run(plan, task, sets)
    epochs, *losses = progress.history.T
    map = TrainedRevNet.of(plan.net, jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), progress.best))
    diagnostics = Diagnostics(history=History(epochs.astype(np.int64), *losses), interrupted=interrupted)
    return Learned(map, Leading(active), fit_link(link, map, Leading(active), task), diagnostics)


def _run(plan: Plan, task: Task, sets: list[tuple[np.ndarray, ...]]) -> tuple[Progress, bool]:
    rows, n = sets[0][0].shape
    batches = ceil(rows / (plan.batch_size or rows))
    step_work = plan.row_work * rows / batches
    mesh = _mesh(plan.mesh, step_work)
    order = np.random.default_rng(task.seed).permutation(rows) if batches > 1 else slice(None)
    data = [tile(tuple(column[order] for column in sets[0]), mesh, plan.tile_rows, batches)]
    data += [tile(columns, mesh, plan.tile_rows) for columns in sets[1:]]
    steps_per_call, epochs_per_check = max(1, int(WORK_PER_CALL / step_work)), max(1, STEPS_PER_CHECK // batches)

    def everywhere(tree: Any) -> Any:
        return jax.device_put(jax.device_get(tree), NamedSharding(mesh, descent.EVERYWHERE))

    def checked(before: Progress, state: tuple, epoch: int) -> Progress:
        losses = [float(descent.loss(plan.objective, mesh, state[0], tiles)) for tiles in data]
        best = state[0] if losses[-1] < before.history[:, -1].min(initial=np.inf) else before.best
        return Progress(state, best, np.vstack([before.history, [epoch, *losses]]))

    start = _start(plan.net, plan.optimizer, n, jax.random.key(task.seed))
    checkpoints = Checkpoints(task.checkpoint, _fingerprint(plan, task, sets) if task.checkpoint else "")
    fresh = Progress(start, start[0], np.zeros((0, 1 + len(sets))))
    progress = checkpoints.resume(fresh)
    progress = fresh if _has_diverged(progress) else progress
    state, interrupted, reached = everywhere(progress.state), False, 0
    progress = soundest = progress if len(progress.history) else checked(progress, state, 0)
    with task.progress_bar(plan.epochs, "epoch") as bar:
        try:
            while progress.epoch < plan.epochs and not _stalled(progress.history, plan.patience):
                epoch = min(progress.epoch + epochs_per_check, plan.epochs)
                for first in range(progress.epoch * batches, epoch * batches, steps_per_call):
                    steps = np.array([first, min(first + steps_per_call, epoch * batches)], np.int32)
                    state = descent.descend(plan.objective, plan.optimizer, mesh, state, data[0], steps)
                    jax.block_until_ready(state)
                    reached = int(steps[1]) // batches
                    bar.update(reached - bar.n)
                progress = checked(progress, state, epoch)
                if not np.isfinite(progress.history[-1]).all():
                    break
                if progress.history[-1, 1] <= soundest.history[-1, 1] and not _has_diverged(progress):
                    soundest = progress
                bar.set_postfix(loss=progress.history[-1, -1], refresh=False)
                checkpoints.save(progress, only_if_due=True)
        except KeyboardInterrupt:
            interrupted = True
    if _has_diverged(progress) and not interrupted:
        checkpoints.save(soundest)  # so that a retry at a lower rate starts from before the damage
        raise InputError(
            f"Training diverged by epoch {progress.epoch}. Lower the learning rate tenfold, or use fewer layers."
        )
    checkpoints.save(progress)
    if interrupted and reached > progress.epoch:  # the steps since the last check may be the best yet
        latest = checked(progress, state, reached)
        progress = latest if np.isfinite(latest.history).all() else progress
    return progress, interrupted


@partial(jax.jit, static_argnums=(0, 1, 2))
def _start(net: RevNet, optimizer: optax.GradientTransformation, n: int, key: jax.Array) -> tuple:
    params = jax.tree.map(lambda leaf: leaf.astype(np.float32), net.init(key, np.zeros(n, np.float32)))
    return params, optimizer.init(params)


def _mesh(given: Mesh | None, step_work: float) -> Mesh:
    if given is not None:
        return row_mesh(list(given.devices.flat))
    if jax.process_count() > 1:
        return row_mesh(jax.devices())
    return row_mesh(jax.devices()[: max(1, int(step_work / WORK_WORTH_SHARING))])


def _stalled(history: np.ndarray, patience: int | None) -> bool:
    """Whether the last `patience` epochs took less than 1 % off the lowest loss."""
    earlier = history[history[:, 0] <= history[-1, 0] - (patience or np.inf), -1]
    return len(earlier) > 0 and history[:, -1].min() > earlier.min() - STALL * abs(earlier.min())


def _fingerprint(plan: Plan, task: Task, sets: list[tuple[np.ndarray, ...]]) -> str:
    activation = getattr(plan.net.activation, "__name__", plan.net.activation)
    digest = hashlib.sha256(repr((plan.net.tau, activation, plan.batch_size, task.seed)).encode())
    for columns in sets:
        for column in columns:
            digest.update(column.astype(np.float32).tobytes())
    return digest.hexdigest()


def _has_diverged(progress: Progress) -> bool:
    losses = progress.history[:, 1]
    only_rose = len(losses) > 1 and losses[1:].min() > 2 * losses[0]
    saturated = np.sqrt(np.mean(np.square(progress.state[0]["params"]["K1"]))) > LARGEST_WEIGHTS
    return bool(only_rose or saturated or not np.isfinite(progress.history).all())
