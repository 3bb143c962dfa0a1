"""`fit`: check the samples, scale them and call the method."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jnll.data.arrays import as_bounds
from jnll.data.gradient_check import gradient_warning
from jnll.data.metrics import relative_l2
from jnll.data.samples import Samples, gradients_or_nan, without_repeats
from jnll.data.space import sampled_in_logs
from jnll.errors import InputError, JnllWarning, require_count
from jnll.methods.base import Method, Task
from jnll.methods.joint_nll import JointNLL
from jnll.model.diagnostics import Diagnostics
from jnll.model.maps.scaling import Scaling, scaled
from jnll.model.model import Model
from jnll.model.spread import ResidualSpread
from jnll.model.surrogate import Surrogate

__all__ = ["fit"]

FEWEST_ROWS = 5
POOR_FIT = 0.3  # the error over the standard deviation of the output
INTERRUPTED = "The fit was interrupted. This is the best model so far."


def fit(
    x: Any,
    y: Any = None,
    grad: Any = None,
    *,
    method: Method | None = None,
    validation: Samples | None = None,
    names: Sequence[str] | None = None,
    bounds: Any = None,
    seed: int = 0,
    progress: bool = True,
    checkpoint: str | os.PathLike | None = None,
) -> Model:
    """Fit a model to simulation runs, in the user's units.

    Ctrl-C ends the fit early. It then warns, and returns the best model so far.

    Args:
        x: inputs `(rows, n)`, or `Samples` in place of all three arrays.
        y: outputs `(rows,)`.
        grad: gradients `(rows, n)`. For the default method they are optional, and NaN means not known.
        method: `JointNLL()` by default; or `NewNLL`, `OldNLL` or `ActiveSubspace`.
        validation: other runs, to measure the error on. The paper's methods also take their intervals
            and their best epoch from them.
        names: one per input.
        bounds: `(lower, upper)`, the box that the model is for, or `{name: (low, high)}` for some inputs.
            By default, the range of the samples.
        seed: the same data and seed give the same model on the same machine.
        progress: show a bar in a terminal or a notebook.
        checkpoint: a file where `NewNLL` keeps its state. If it exists, training resumes from it.

    >>> import jnll
    >>> runs, unseen = jnll.problems.r0.sample(20), jnll.problems.r0.sample(500, seed=1)
    >>> model = jnll.fit(runs.x, runs.y, runs.grad)
    >>> bool(jnll.metrics.relative_l2(unseen.y, model.predict(unseen.x)) < 0.03)
    True
    """
    samples, method = _as_samples(x, y, grad, names), JointNLL() if method is None else method
    require_count("seed", seed, least=0)
    _require_method(method, checkpoint)
    distinct = without_repeats(samples)
    _require_learnable(distinct, method)
    _require_matching(validation, samples)
    early = _warn([gradient_warning(distinct)])  # before the fit, so that the user can stop it

    low, high = samples.x.min(axis=0), samples.x.max(axis=0)
    box = as_bounds(bounds, samples.names, default=(low, high))
    hull = np.minimum(box[0], low), np.maximum(box[1], high)
    scaling = Scaling.of(distinct, hull, sampled_in_logs(distinct.x) & (hull[0] > 0) & method.takes_logs)
    held_out = None if validation is None else scaled(validation, scaling, low == high)
    task = Task(scaled(distinct, scaling, low == high), scaling, held_out, int(seed), progress, checkpoint)

    learned = method._learn(task)
    diagnostics = _in_user_units(learned.diagnostics, scaling).replace(method=type(method).__name__)
    surrogate = Surrogate(scaling, learned.map, learned.head, learned.curve)
    model = jax.tree.map(_frozen, Model(surrogate, learned.spread, samples, box, diagnostics))
    if validation is not None:
        model = with_measured_error(
            model, validation.y, model.predict(validation.x), f"{len(validation)} validation rows"
        )
    late = _warn([INTERRUPTED if diagnostics.interrupted else None, _poor_fit_warning(model)])
    return model.replace(diagnostics=model.diagnostics.replace(warnings=early + late))


def with_measured_error(model: Model, true: np.ndarray, predicted: np.ndarray, source: str) -> Model:
    """The model with an error estimate, and with intervals if it had none, from predictions of unseen rows."""
    diagnostics = model.diagnostics.replace(
        error=np.asarray(relative_l2(true, predicted)), error_source=source, held_out=np.column_stack([true, predicted])
    )
    return model.replace(
        diagnostics=diagnostics, _spread=model._spread or ResidualSpread(np.sort(abs(true - predicted)))
    )


def _warn(messages: list[str | None]) -> tuple[str, ...]:
    for message in filter(None, messages):
        warnings.warn(message, JnllWarning, stacklevel=3)
    return tuple(filter(None, messages))


def _poor_fit_warning(model: Model) -> str | None:
    if model.diagnostics.interrupted:
        return None
    if model.diagnostics.held_out is None:
        some = model.samples[:: 1 + len(model.samples) // 1000]
        misses = model.predict(some.x) - some.y
    else:
        misses = np.diff(model.diagnostics.held_out)
    share = np.sqrt(np.mean((misses / model._surrogate.scaling.deviation) ** 2))
    if share < POOR_FIT:
        return None
    subject = "One coordinate does" if model.active == 1 else f"{model.active} coordinates do"
    return (
        f"{subject} not describe {model.samples.target} well: the error is {share:.0%} of its standard deviation. "
        "The output may be noisy or rough, or need more runs or a smaller box."
    )


def _in_user_units(diagnostics: Diagnostics, scaling: Scaling) -> Diagnostics:
    if diagnostics.value_noise is not None:
        diagnostics = diagnostics.replace(value_noise=scaling.deviation * diagnostics.value_noise)
    if diagnostics.held_out is not None:
        held_out = scaling.output(diagnostics.held_out)
        diagnostics = diagnostics.replace(held_out=held_out, error=relative_l2(*held_out.T))
    return diagnostics


def _frozen(leaf: Any) -> np.ndarray:
    array = np.array(leaf)
    array.flags.writeable = False
    return array


def _as_samples(x: Any, y: Any, grad: Any, names: Sequence[str] | None) -> Samples:
    if not isinstance(x, Samples):
        if y is None:
            raise InputError("y is missing. Call fit(x, y, grad) or fit(samples).")
        return Samples(x, y, grad, names)
    if y is not None or grad is not None:
        raise InputError("Samples hold y and grad already. Pass the method as method=.")
    return Samples(x.x, x.y, x.grad, x.names if names is None else names, x.target, x.notes)


def _require_method(method: Any, checkpoint: object) -> None:
    if not isinstance(method, Method):
        raise InputError(f"method must be a method's settings, such as jnll.NewNLL(), not {method!r}.")
    if checkpoint is not None and not method.takes_checkpoints:
        raise InputError(f"{type(method).__name__} writes no checkpoints. Only NewNLL does.")


def _require_learnable(samples: Samples, method: Method) -> None:
    if len(samples) < FEWEST_ROWS:
        raise InputError(f"Too few rows: a fit needs at least {FEWEST_ROWS} different ones, and got {len(samples)}.")
    if len(samples.names) < 2:
        raise InputError("A fit needs at least 2 inputs: with one, there is nothing to reduce.")
    if np.ptp(samples.y) <= 4 * np.spacing(abs(samples.y).max()):
        raise InputError(f"The output {samples.target} is constant, {samples.y[0]:g} in every row.")
    varies = np.ptp(samples.x, axis=0) > 0
    if not varies.any():
        raise InputError("Every input is constant, so nothing explains the output.")
    if method.needs_all_gradients:
        name, grad = type(method).__name__, np.where(varies, gradients_or_nan(samples), 0)
        if np.isnan(grad).any():
            row, column = np.argwhere(np.isnan(grad))[0]
            gap = "there are none" if samples.grad is None else f"grad is NaN in row {row}, column {column}"
            gap += "" if samples.grad is None else f" ({samples.names[column]})"
            raise InputError(f"{name} needs all gradients, but {gap}. The default method, JointNLL, does without.")
        if not grad.any():
            raise InputError(f"{name} learns from the gradients, but they are all zero.")


def _require_matching(validation: Any, samples: Samples) -> None:
    if validation is None:
        return
    if not isinstance(validation, Samples) or len(validation) == 0:
        raise InputError("validation must be jnll.Samples(x, y, grad), with at least one row.")
    if len(validation.names) != len(samples.names):
        raise InputError(f"validation has {len(validation.names)} inputs, and the samples {len(samples.names)}.")
    if validation.names != samples.names and set(validation.names) == set(samples.names):
        raise InputError("validation has the same inputs as the samples, but in another order.")
