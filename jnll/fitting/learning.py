"""From the runs of one output to its model: they are scaled, and the method learns from them."""

from collections.abc import Callable

import jax
import numpy as np

from jnll.data.blind_spots import BlindSpots
from jnll.data.metrics import held_out_errors
from jnll.data.samples import Samples
from jnll.data.space import Space, sampled_in_logs
from jnll.data.wild import wild_values
from jnll.errors import InputError
from jnll.model.diagnostics import BAD_RUN, Diagnostics
from jnll.model.memory import Memory
from jnll.model.model import Model
from jnll.model.scaling import Scaling
from jnll.nll.method import Diverged, Learned, Method, ScaledRuns, Task
from jnll.nll.plan import Checkpointer
from jnll.numerics.arrays import Array, is_traced, take, xp
from jnll.numerics.loops import Loops


def model_of(
    key: Array,
    samples: Samples,
    space: Space,
    method: Method,
    loops: Loops,
    validation: Samples | None = None,
    checkpoints: Callable[[str], Checkpointer] | None = None,
    relevance: Array | None = None,
    memory: Memory | None = None,
    is_pure: bool = False,
) -> Model:
    """Scale the runs of one output, and let the method learn from them. `is_pure` is for `jnll.train` alone."""
    x, y = samples.x, samples.y
    space = with_logs(space, x, method)
    blind_spots = BlindSpots.of(x, samples.grad, space)
    trusted = ~(wild_values(y, blind_spots.sweeps) & method._screens_runs)
    scaling = Scaling.of(space, x, y, trusted)
    varies = xp.ptp(x, axis=0) > 0

    def scaled(runs: Samples) -> ScaledRuns:
        x, y, grad = scaling.runs(runs.x, runs.y, runs.grad)
        return ScaledRuns(x, y, None if grad is None else xp.where(varies, grad, 0))

    last_word = jax.random.key_data(key)[-1]
    task = Task(
        *scaled(samples),
        trusted=trusted,
        space=space,
        scaling=scaling,
        blind_spots=blind_spots,
        seed=last_word if is_traced(last_word) else int(last_word),
        loops=loops,
        given_x=x,
        given_y=y,
        noise=None if samples.noise is None else samples.noise / scaling.deviation,
        validation=scaled(validation) if validation else None,
        checkpoints=checkpoints,
        relevance=relevance,
        memory=memory,
        is_pure=is_pure,
    )
    try:
        learned = method.learn(key, task)
    except Diverged as error:
        raise InputError(f"{type(method).__name__}.learn {error}. Its training may have diverged.") from error
    if not isinstance(learned, Learned):
        raise InputError(f"{type(method).__name__}.learn must return task.finish(map), not {type(learned).__name__}.")
    diagnostics = _in_user_units(learned, scaling, y).replace(method=type(method).__name__)
    return Model(learned.predictor, samples, space, diagnostics)


def with_logs(space: Space, x: Array, method: Method) -> Space:
    """The space, in which any input that was sampled evenly in its logarithm is logged, if the method can do that."""
    looks_logged = sampled_in_logs(x) & (space.lower > 0) & ~space.categorical & method._takes_logs
    return space.replace(logged=space.logged | looks_logged)


def _in_user_units(learned: Learned, scaling: Scaling, y: Array) -> Diagnostics:
    """With the error as a relative l2 error."""
    found = learned.diagnostics
    if found.value_noise is not None:
        found = found.replace(value_noise=scaling.deviation * found.value_noise)
    if found.held_out is None or found.held_out_rows is None or found.verdicts is None:
        return found
    true, verdicts = take((y, found.verdicts), found.held_out_rows)
    pairs = xp.column_stack([true, scaling.output(found.held_out[:, 1])])
    measured, expected = jax.tree.map(lambda one: scaling.deviation * one, (found.rms_error, found.expected_rms_error))
    is_counted = (verdicts < BAD_RUN) | (not is_traced(true))  # only a traced fit still has the runs that do not count
    relative = held_out_errors(xp.where(is_counted, true, np.nan), pairs[:, 1], expected).error
    return found.replace(held_out=pairs, rms_error=measured, expected_rms_error=expected, error=relative)
