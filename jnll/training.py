"""`train`: the pure core of `fit`, from a key and arrays to a model."""

from functools import partial
from typing import Any

import jax
import numpy as np

from jnll.data.blind_spots import BlindSpots
from jnll.data.metrics import held_out_scores
from jnll.data.samples import Samples, changed, unchecked
from jnll.data.space import Space, sampled_in_logs
from jnll.data.wild import wild_values
from jnll.errors import InputError
from jnll.methods.base import Learned, Method, Task
from jnll.methods.joint_nll import JointNLL
from jnll.methods.requirements import require_method
from jnll.model.diagnostics import BAD_RUN, Diagnostics
from jnll.model.many_outputs import ManyOutputs
from jnll.model.maps.scaling import Scaling
from jnll.model.model import Model
from jnll.model.surrogate import Surrogate
from jnll.numerics.loops import Loops, Threads
from jnll.numerics.rowwise import is_traced, namespace

__all__ = ["train"]


def train(key: Any, x: Any, y: Any, grad: Any = None, *, method: Method | None = None) -> Model:
    """A model of the runs, as a pure function that works under `jit`, and under `vmap` over keys, data or rates.

    Unlike `fit`, it checks no values, gives no warnings, counts a copied row twice, and looks for no ties.
    The default method needs float64, as in `with jax.enable_x64(True):`.

    Args:
        key: a JAX random key. `fit(seed=s)` uses `jax.random.key(s)`.
        x, y, grad: `(rows, n)`, `(rows,)`, and `(rows, n)` or None, in the user's units. Several outputs, as
            `(rows, m)` and `(rows, m, n)`, each get a model of their own.
        method: as in `fit`.

    >>> import jnll
    >>> runs, keys = jnll.problems.r0.sample(30), jax.random.split(jax.random.key(0), 3)
    >>> method = jnll.NewNLL(layers=2, epochs=50)
    >>> models = jax.vmap(lambda key: train(key, runs.x, runs.y, runs.grad, method=method))(keys)
    >>> jax.vmap(lambda model: model.predict(runs.x))(models).shape
    (3, 30)
    """
    method = JointNLL() if method is None else method
    require_method(method)
    if method._needs_float64 and not jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        raise InputError(
            f"{type(method).__name__} needs float64. Call train, and any jit or vmap around it, inside "
            '`with jax.enable_x64(True):`, or set jax.config.update("jax_enable_x64", True).'
        )
    if method.needs_gradients and grad is None:
        raise InputError(f"{type(method).__name__} needs gradients. The default method, JointNLL, does without.")
    inside_jit = is_traced(jax.numpy.zeros(()) + 0)
    traced = inside_jit or is_traced((key, x, y, grad, list(vars(method).values())))
    xp = jax.numpy if traced else np
    x, y, grad = (None if array is None else xp.asarray(array, float) for array in (x, y, grad))
    several = y.ndim == 2 and y.shape[1] > 1
    shape = (*(y.shape if several else y.shape[:1]), x.shape[-1])
    if x.ndim != 2 or y.ndim not in (1, 2) or len(y) != len(x) or (grad is not None and grad.shape != shape):
        raise InputError("x must have the shape (rows, n), y (rows,) or (rows, m), and grad (rows, n) or (rows, m, n).")
    space = Space.box(x.min(axis=0), x.max(axis=0), np.zeros(x.shape[1], bool))
    learn = partial(model_of, key, space=space, method=method, loops=Loops() if traced else Threads())
    if not several:
        return learn(unchecked(x, y.reshape(-1), grad))
    samples = changed(unchecked(x, y, grad), target=tuple(f"y{j + 1}" for j in range(y.shape[1])))
    outputs = (
        changed(samples, y=y[:, j], grad=None if grad is None else grad[:, j], target=name)
        for j, name in enumerate(samples.target)
    )
    return ManyOutputs.of(samples, tuple(map(learn, outputs)))


def model_of(
    key: Any, samples: Samples, space: Space, method: Method, loops: Loops, validation: Any = None, **extras: Any
) -> Model:
    """Scale the runs, let the method learn, and put its parts together. `extras` are further fields of its task."""
    xp, x, y = namespace(samples, space), samples.x, samples.y
    found = sampled_in_logs(x) & (space.lower > 0) & ~space.categorical & method._takes_logs
    space = space.replace(logged=space.logged | found)
    varies, blind = xp.ptp(x, axis=0) > 0, BlindSpots.of(x, samples.grad, space)
    trusted = ~(wild_values(y, blind.sweeps) & method._screens_runs)
    scaling = Scaling.of(space, x, y, trusted)

    def scaled(runs: Samples) -> tuple:
        x, y, grad = scaling.runs(runs.x, runs.y, runs.grad)
        return x, y, None if grad is None else xp.where(varies, grad, 0)

    words = jax.random.key_data(key)
    seed = words[-1] if is_traced(words) else int(words[-1])
    runs, validation = scaled(samples), validation and scaled(validation)
    task = Task(runs[0], runs[1], runs[2], trusted, space, scaling, blind, seed, loops, validation, **extras)
    learned = method.learn(key, task)
    if not isinstance(learned, Learned):
        raise InputError(f"{type(method).__name__}.learn must return task.finish(map), not {type(learned).__name__}.")
    diagnostics = _in_user_units(learned.diagnostics, scaling, y).replace(method=type(method).__name__)
    return Model(
        Surrogate(scaling, learned.map, learned.head, learned.curve), learned.spread, samples, space, diagnostics
    )


def _in_user_units(found: Diagnostics, scaling: Scaling, y: Any) -> Diagnostics:
    if found.value_noise is not None:
        found = found.replace(value_noise=scaling.deviation * found.value_noise)
    if found.held_out is None:
        return found
    xp, good = namespace(found, y), found.verdicts[found.held_out_rows] < BAD_RUN
    true = xp.asarray(y)[found.held_out_rows]
    pairs = xp.column_stack([true, scaling.output(found.held_out[:, 1])])
    size = xp.sqrt(xp.mean(xp.where(good, true / scaling.deviation, 0) ** 2, where=good))
    return found.replace(held_out=pairs, error=found.error / size, q2=held_out_scores(pairs, good)[1])
