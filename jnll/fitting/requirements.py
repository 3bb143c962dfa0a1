"""What a fit needs of its method and its runs."""

from typing import Any

import numpy as np

from jnll.data.categories import labelled
from jnll.data.joining import on_axes
from jnll.data.samples import Samples, as_points, changed, gradients_or_nan
from jnll.errors import InputError
from jnll.nll.method import Method

FEWEST_ROWS = 5
FEWEST_FINEST = 3  # rows of the finest level, beside cheap ones
MOST_INPUTS = 1000  # a fit's time and memory grow with their square


def require_method(method: Any, checkpoint: object = None) -> None:
    if not isinstance(method, Method):
        raise InputError(f"method must be a method's settings, such as jnll.NewNLL(), not {method!r}.")
    if checkpoint is not None and not method._takes_checkpoints:
        raise InputError(f"{type(method).__name__} writes no checkpoints. Only NewNLL and OldNLL do.")


def require_within_limits(samples: Samples, method: Method) -> None:
    if len(samples.names) > MOST_INPUTS:
        raise InputError(f"There are {len(samples.names):,} inputs, past the limit of {MOST_INPUTS:,}.")
    if len(samples) > method._most_rows:
        raise InputError(
            f"There are {len(samples):,} rows, past {type(method).__name__}'s limit of {method._most_rows:,}. "
            "Fit a random choice of them, and test on the rest."
        )


def require_learnable(samples: Samples, method: Method) -> None:
    if len(samples) < FEWEST_ROWS:
        raise InputError(
            f"Too few rows with {samples.target}: a fit needs {FEWEST_ROWS} different ones, and got {len(samples)}."
        )
    if len(samples.names) < method._fewest_inputs:
        raise InputError(f"{type(method).__name__} needs at least 2 inputs. The default method fits a curve to one.")
    if any(samples.levels) and not method._takes_categories:
        raise InputError(f"{type(method).__name__} takes no categories. The default method, JointNLL, does.")
    if is_constant(samples.y):
        raise InputError(f"The output {samples.target} is constant, {samples.y[0]:g} in every row.")
    varies = np.ptp(samples.x, axis=0) > 0
    if not varies.any():
        raise InputError("Every input is constant, so nothing explains the output.")
    if method.needs_gradients:
        name, grad = type(method).__name__, np.where(varies, gradients_or_nan(samples), 0)
        if np.isnan(grad).any():
            row, column = np.argwhere(np.isnan(grad))[0]
            gap = "there are none" if samples.grad is None else f"grad is NaN in row {row}, column {column}"
            gap += "" if samples.grad is None else f" ({samples.names[column]})"
            raise InputError(f"{name} needs all gradients, but {gap}. The default method, JointNLL, does without.")
        if not grad.any():
            raise InputError(f"{name} learns from the gradients, but they are all zero.")


def is_constant(y: np.ndarray) -> bool:
    y = y[~np.isnan(y)]
    return bool(len(y) and np.ptp(y) <= 4 * np.spacing(abs(y).max()))


def matching(other: Any, samples: Samples, what: str) -> Samples | None:
    """Validation or test rows, in the samples' codes and on their axes. They must have the same columns."""
    if other is None:
        return None
    if not isinstance(other, Samples) or len(other) == 0:
        raise InputError(f"{what} must be jnll.Samples(x, y, grad), with at least one row.")
    for kind, own, theirs in (("inputs", samples.names, other.names), ("outputs", samples.outputs, other.outputs)):
        if len(own) != len(theirs):
            raise InputError(f"{what} has {len(theirs)} {kind}, and the samples {len(own)}.")
        if own != theirs and set(own) == set(theirs):
            raise InputError(f"{what} has the same {kind} as the samples, but in another order.")
    if _curve_positions(samples) != _curve_positions(other):
        raise InputError(f"{what} must have curves and fields for just those outputs that are such in the samples.")
    other = on_axes(other, samples.curves)
    x = as_points(labelled(other.x, other.levels), samples.names, samples.levels, what, samples.conditions)
    axes = tuple(own._replace(name=axis.name) for axis, own in zip(samples.curves, other.curves, strict=True))
    alike = {name: getattr(samples, name) for name in ("names", "target", "levels", "integers", "conditions")}
    return changed(other, x=x, curves=axes, **alike)


def _curve_positions(samples: Samples) -> list[tuple[int, str]]:
    return [(samples.outputs.index(axis.name), axis.kind) for axis in samples.curves]
