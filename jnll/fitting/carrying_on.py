"""What an update takes from the earlier model, and when it must start afresh."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from jnll.data.joining import on_axes
from jnll.data.samples import Samples
from jnll.errors import InputError
from jnll.model.model import Model
from jnll.nll.method import Method

MOST_GROWTH = 1.5  # of the runs since the last fit from scratch. By then the chains may be in the wrong mode.
SURPRISE = 1e-3  # the chance that the new runs pass for a surprise, where the model's distribution is right


def earlier_model(runs: Samples, earlier: Model) -> Model | None:
    """The earlier model of this output, if it has a memory and none of the further runs surprises it."""
    model = next((one for one in earlier.fits if one.samples.outputs == runs.outputs), None)
    if model is None or (memory := model.diagnostics.memory) is None:
        return None
    old = model.samples
    if old.levels != runs.levels or (old.grad is None) != (runs.grad is None) or len(runs) > MOST_GROWTH * memory.rows:
        return None
    known = {row.tobytes() for row in _identities(old)}
    try:
        new = on_axes(runs, old.curves)[[row.tobytes() not in known for row in _identities(runs)]]
    except InputError:  # a field's runs no longer share their nodes
        return None
    new = new[model.space.is_finest(new.x)]  # a cheap level may be in other units
    return None if len(new) and _is_surprised(model, new) else model


def settings_of(method: Method) -> dict[str, Any]:
    """The fields of `Diagnostics` that record them."""
    names: list[str] = [one.name for one in fields(method)] if is_dataclass(method) else []
    own = {name: getattr(method, name) for name in names}
    given = {name: value.item() if isinstance(value, np.generic) else value for name, value in own.items()}
    plain = {name: value for name, value in given.items() if isinstance(value, str | int | float | None)}
    return {"settings": tuple(plain.items()), "unheld_settings": tuple(name for name in given if name not in plain)}


def _identities(runs: Samples) -> np.ndarray:
    """A row for each run. Interpolation may change a curve's values, so that goes by its inputs alone."""
    return runs.x if runs.curves else np.column_stack([runs.x, runs.y])


def _is_surprised(model: Model, new: Samples) -> bool:
    """Whether a new run lies far out in the model's distribution, at half of its places or more."""
    if not model.predictor.knows_its_error:
        return False
    curve, is_known = model.predictor.predictive(new.x).curve, ~np.isnan(new.y)
    at_most = curve.cdf(np.nan_to_num(new.y))
    at_least = 1 - at_most + curve.mass(np.nan_to_num(new.y))
    is_far = is_known & ~(np.minimum(at_most, at_least) > SURPRISE / 2 / len(new))
    far, known = (one.reshape(len(new), -1).sum(axis=1) for one in (is_far, is_known))
    return bool(np.any(2 * far >= np.maximum(known, 1)))
