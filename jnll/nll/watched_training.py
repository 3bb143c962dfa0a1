"""Training a RevNet from Python: every device, checks, stalls, checkpoints and Ctrl-C."""

import hashlib

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding

from jnll.errors import InputError
from jnll.nll.method import Task
from jnll.nll.plan import Plan, Progress, first_state, stalled
from jnll.numerics import descent
from jnll.numerics.arrays import Array
from jnll.numerics.tiles import row_mesh, tile

WORK_PER_CALL = 3e9  # about half a second: Ctrl-C waits for a compiled call to end
WORK_WORTH_SHARING = 1e6  # below this per step, devices spend longer meeting than working
LARGEST_WEIGHTS = 20  # past this every unit is saturated: the loss stays finite, but nothing is learned

_first_state = jax.jit(first_state, static_argnums=(0, 1, 2))


def watched_training(plan: Plan, key: Array, task: Task, sets: list[tuple[Array, Array]]) -> tuple[Progress, bool]:
    """Train on the first of `sets`, and keep the parameters that do best on the last. Was it interrupted?"""
    rows, n = sets[0][0].shape
    batches, epochs_per_check = plan.schedule(rows)
    loops = task.loops
    step_work = plan.row_work * rows / batches
    mesh = _mesh(plan.mesh, step_work)
    descend = descent.descender(plan.product_size)
    steps_per_call = max(1, int(WORK_PER_CALL / step_work))
    order = task.shuffler().permutation(rows) if batches > 1 else slice(None)
    data = [tile(tuple(column[order] for column in sets[0]), mesh, plan.tile_rows, batches)]
    data += [tile(columns, mesh, plan.tile_rows) for columns in sets[1:]]

    def checked(before: Progress, state: tuple, epoch: int) -> Progress:
        losses = [float(descent.loss(plan.objective, mesh, state[0], tiles, rows)) for tiles in data]
        best = state[0] if losses[-1] < before.history[:, -1].min(initial=np.inf) else before.best
        return Progress(state, best, np.vstack([before.history, [epoch, *losses]]))

    def save(progress: Progress, only_if_due: bool = False) -> None:
        if checkpoints:
            checkpoints.save(progress, only_if_due)

    start = _first_state(plan.net, plan.optimizer, n, key)
    checkpoints = task.checkpoints(_fingerprint(plan, task, sets)) if task.checkpoints else None
    fresh = Progress(start, start[0], np.zeros((0, 1 + len(sets))))
    progress = checkpoints.resume(fresh) if checkpoints else fresh
    progress = fresh if _has_diverged(progress) else progress
    state = jax.device_put(jax.device_get(progress.state), NamedSharding(mesh, descent.EVERYWHERE))
    progress = soundest = progress if len(progress.history) else checked(progress, state, 0)
    interrupted = loops.stopped
    reached = progress.epoch
    loops.expect(max(plan.epochs - reached, 0))
    try:
        while (
            not interrupted
            and progress.epoch < plan.epochs
            and not stalled(progress.history, progress.epoch, plan.patience)
        ):
            epoch = min(progress.epoch + epochs_per_check, plan.epochs)
            for first in range(progress.epoch * batches, epoch * batches, steps_per_call):
                steps = np.array([first, min(first + steps_per_call, epoch * batches)], np.int32)
                state = jax.block_until_ready(descend(plan.objective, plan.optimizer, mesh, state, data[0], steps))
                loops.advance(int(steps[1]) // batches - reached)
                reached = int(steps[1]) // batches
            progress = checked(progress, state, epoch)
            if not np.isfinite(progress.history[-1]).all():
                break
            if progress.history[-1, 1] <= soundest.history[-1, 1] and not _has_diverged(progress):
                soundest = progress
            save(progress, only_if_due=True)
    except KeyboardInterrupt:
        interrupted = loops.stopped = True
    if _has_diverged(progress) and not interrupted:
        save(soundest)  # so that a retry at a lower rate starts from before the damage
        raise InputError(
            f"Training diverged by epoch {progress.epoch}. Lower the learning rate tenfold, or use fewer layers."
        )
    save(progress)
    if interrupted and reached > progress.epoch:  # the steps since the last check may be the best yet
        latest = checked(progress, state, reached)
        progress = latest if np.isfinite(latest.history).all() else progress
    return progress, interrupted


def _mesh(given: Mesh | None, step_work: float) -> Mesh:
    if given is not None:
        return row_mesh(list(given.devices.flat))
    if jax.process_count() > 1:
        return row_mesh(jax.devices())
    return row_mesh(jax.devices()[: max(1, int(step_work / WORK_WORTH_SHARING))])


def _fingerprint(plan: Plan, task: Task, sets: list[tuple[Array, Array]]) -> str:
    activation = getattr(plan.net.activation, "__name__", plan.net.activation)
    digest = hashlib.sha256(repr((plan.net.tau, activation, plan.batch_size, task.seed)).encode())
    digest.update(plan.label.encode())
    for columns in sets:
        for column in columns:
            digest.update(column.astype(np.float32).tobytes())
    return digest.hexdigest()


def _has_diverged(progress: Progress) -> bool:
    losses = progress.history[:, 1]
    only_rose = len(losses) > 1 and losses[1:].min() > 2 * losses[0]
    saturated = np.sqrt(np.mean(np.square(progress.state[0]["params"]["K1"]))) > LARGEST_WEIGHTS
    return bool(only_rose or saturated or not np.isfinite(progress.history).all())
