"""`train`: the pure core of `fit`, from a key and arrays to a model."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jnll.data.samples import Samples, changed, default_names, unchecked
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.learning import model_of
from jnll.fitting.relevance import relevances
from jnll.fitting.requirements import require_method
from jnll.model.assembly import side_by_side
from jnll.model.model import Model
from jnll.nll.method import Method
from jnll.numerics.arrays import Array, is_traced
from jnll.numerics.loops import Loops
from jnll.numerics.precision import float64_is_on

__all__ = ["train"]


def train(
    key: Array, x: ArrayLike, y: ArrayLike, grad: ArrayLike | None = None, *, method: Method | None = None
) -> Model:
    """A model of the runs, as a pure function that works under `jit`, and under `vmap` over keys, data or rates.

    It is the method of `fit`, without the steps that depend on the values: it checks none, gives no warnings, counts
    a copied row twice, and looks for no ties. The default method then gives the warped process without its outliers,
    blended with learned maps; floors, regimes, angles and the other candidates need `fit`. It needs float64, as in
    `with jax.enable_x64(True):`.

    Args:
        key: a JAX random key. `fit(seed=s)` uses `jax.random.key(s)`.
        x, y, grad: `(rows, n)`, `(rows,)`, and `(rows, n)` or None, in the user's units. Several outputs, as
            `(rows, m)` and `(rows, m, n)`, each get a model of their own.
        method: as in `fit`.

    >>> import jax, jnll
    >>> runs, keys = jnll.problems.r0.sample(30), jax.random.split(jax.random.key(0), 3)
    >>> method = jnll.NewNLL(layers=2, epochs=50)
    >>> models = jax.vmap(lambda key: train(key, runs.x, runs.y, runs.grad, method=method))(keys)
    >>> jax.vmap(lambda model: model.predict(runs.x))(models).shape
    (3, 30)
    """
    method = JointNLL() if method is None else method
    _require_trainable(method, has_gradients=grad is not None)
    is_inside_jit = is_traced(jnp.zeros(()) + 0)
    traced = is_inside_jit or is_traced((key, x, y, grad, list(vars(method).values())))
    samples = _as_samples(x, y, grad, jnp.asarray if traced else np.asarray)
    space = Space.box(samples.x.min(axis=0), samples.x.max(axis=0), np.zeros(len(samples.names), bool))
    learn = partial(model_of, key, space=space, method=method, loops=Loops(is_traced=traced), is_pure=True)
    with np.errstate(all="ignore"):
        if samples.y.ndim == 1:
            return learn(samples)
        outputs = [
            changed(samples, y=samples.y[:, j], grad=None if samples.grad is None else samples.grad[:, j], target=name)
            for j, name in enumerate(samples.targets)
        ]
        of_others = relevances([(space.plain(one.x), one.y) for one in outputs])
        return side_by_side(samples, [learn(one, relevance=own) for one, own in zip(outputs, of_others, strict=True)])


def _require_trainable(method: Method, has_gradients: bool) -> None:
    require_method(method)
    name = type(method).__name__
    if method._needs_float64 and not float64_is_on():
        raise InputError(
            f"{name} needs float64. Call train, and any jit or vmap around it, inside "
            '`with jax.enable_x64(True):`, or set jax.config.update("jax_enable_x64", True).'
        )
    if method.needs_gradients and not has_gradients:
        raise InputError(f"{name} needs gradients. The default method, JointNLL, does without.")


def _as_samples(x: ArrayLike, y: ArrayLike, grad: ArrayLike | None, as_array: Callable[..., Array]) -> Samples:
    """Only the shapes are checked."""
    inputs = as_array(x, float)
    outputs = as_array(y, float)
    gradients = None if grad is None else as_array(grad, float)
    if outputs.shape[1:] == (1,):
        outputs = outputs[:, 0]
    fits_together = inputs.ndim == 2 and outputs.ndim in (1, 2) and len(outputs) == len(inputs)
    if not fits_together or (gradients is not None and gradients.shape != (*outputs.shape, inputs.shape[1])):
        raise InputError("x must have the shape (rows, n), y (rows,) or (rows, m), and grad (rows, n) or (rows, m, n).")
    samples = unchecked(inputs, outputs, gradients)
    if outputs.ndim == 1:
        return samples
    return changed(samples, target=default_names(outputs.shape[1], "y"))
