"""What an update takes from the earlier model, and when it must start afresh."""

from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from jnll.data.samples import Samples
from jnll.model.memory import Memory
from jnll.model.model import Model
from jnll.nll.method import Method

MOST_GROWTH = 1.5  # of the runs since the last fit from scratch. By then the chains may be in the wrong mode.
SURPRISE = 1e-3  # the chance that the new runs pass for a surprise, where the model's distribution is right


def memory_for(runs: Samples, earlier: Model) -> Memory | None:
    """That of the earlier fit of this output, unless these runs, which include its own, tell another story."""
    fit = next((one for one in earlier.fits if one.samples.target == runs.target), None)
    if fit is None or (memory := fit.diagnostics.memory) is None:
        return None
    old = fit.samples
    if old.levels != runs.levels or (old.grad is None) != (runs.grad is None) or len(runs) > MOST_GROWTH * memory.rows:
        return None
    known = {row.tobytes() for row in np.column_stack([old.x, old.y])}
    new = runs[[row.tobytes() not in known for row in np.column_stack([runs.x, runs.y])]]
    return None if len(new) and _is_surprised(fit, new) else memory


def settings_of(method: Method) -> dict[str, Any]:
    """The fields of `Diagnostics` that record them."""
    own: dict[str, object] = (
        {one.name: getattr(method, one.name) for one in fields(method)} if is_dataclass(method) else {}
    )
    given = {name: value.item() if isinstance(value, np.generic) else value for name, value in own.items()}
    plain = {name: value for name, value in given.items() if isinstance(value, str | int | float | None)}
    return {"settings": tuple(plain.items()), "unheld_settings": tuple(name for name in given if name not in plain)}


def _is_surprised(fit: Model, new: Samples) -> bool:
    if not fit.predictor.knows_its_error:
        return False
    curve = fit.predictor.predictive(new.x).curve
    at_most = curve.cdf(new.y)
    at_least = 1 - at_most + curve.mass(new.y)
    return not np.all(np.minimum(at_most, at_least) > SURPRISE / 2 / len(new))
