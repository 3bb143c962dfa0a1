"""What a fit needs of its method and its runs."""

from typing import Any

import numpy as np

from jnll.data.samples import Samples, gradients_or_nan
from jnll.errors import InputError
from jnll.methods.base import Method

FEWEST_ROWS = 5


def require_method(method: Any, checkpoint: object = None) -> None:
    if not isinstance(method, Method):
        raise InputError(f"method must be a method's settings, such as jnll.NewNLL(), not {method!r}.")
    if checkpoint is not None and not method._takes_checkpoints:
        raise InputError(f"{type(method).__name__} writes no checkpoints. Only NewNLL and OldNLL do.")


def require_learnable(samples: Samples, method: Method) -> None:
    if len(samples) < FEWEST_ROWS:
        raise InputError(f"Too few rows: a fit needs at least {FEWEST_ROWS} different ones, and got {len(samples)}.")
    if len(samples.names) < method._fewest_inputs:
        raise InputError(f"{type(method).__name__} needs at least 2 inputs. The default method fits a curve to one.")
    if np.ptp(samples.y) <= 4 * np.spacing(abs(samples.y).max()):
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


def require_matching(validation: Any, samples: Samples) -> None:
    if validation is None:
        return
    if not isinstance(validation, Samples) or len(validation) == 0:
        raise InputError("validation must be jnll.Samples(x, y, grad), with at least one row.")
    if len(validation.names) != len(samples.names):
        raise InputError(f"validation has {len(validation.names)} inputs, and the samples {len(samples.names)}.")
    if validation.names != samples.names and set(validation.names) == set(samples.names):
        raise InputError("validation has the same inputs as the samples, but in another order.")
