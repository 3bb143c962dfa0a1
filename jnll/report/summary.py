"""The facts of a fit, as plain values and in words."""

from typing import Any

import numpy as np

from jnll.data.samples import Samples, gradients_or_nan
from jnll.model.model import Model


def whole_gradients(samples: Samples) -> Samples:
    """Up to 2,000 of the rows whose gradient is known in full and is not zero."""
    grad = gradients_or_nan(samples)
    return samples[np.flatnonzero(~np.isnan(grad).any(axis=1) & grad.any(axis=1))[:2000]]


def summary(model: Model) -> dict[str, Any]:
    """The facts of a fit as plain values, with None for those that do not apply."""
    found, rows = model.diagnostics, whole_gradients(model.samples)
    numbers = {
        "sensitivity": model.sensitivity(rows.x, rows.grad)[: model.active].sum() if len(rows) else None,
        "error": found.error,
        "value_noise": found.value_noise,
        "gradient_noise": found.gradient_noise,
    }
    return {
        "method": found.method,
        "target": model.samples.target,
        "inputs": list(model.names),
        "rows": len(model.samples),
        "active": model.active,
        **{name: None if number is None else float(number) for name, number in numbers.items()},
        "error_source": found.error_source,
        "interrupted": found.interrupted,
        "notes": list(model.samples.notes),
        "warnings": list(found.warnings),
    }


def in_words(facts: dict[str, Any]) -> dict[str, str]:
    """A summary as labelled phrases."""

    def percent(share: float) -> str:
        return np.format_float_positional(100 * share, precision=3, fractional=False, trim="-") + " %"

    lines = {
        "Model": f"{facts['method']} of {facts['target']}, from {facts['rows']} rows of {len(facts['inputs'])} inputs"
    }
    measured = facts["error"] is not None
    lines["Error"] = (
        f"{percent(facts['error'])} relative l2, by {facts['error_source']}" if measured else "not measured"
    )
    if facts["sensitivity"] is not None:
        where = "coordinate" if facts["active"] == 1 else "coordinates"
        lines["Sensitivity"] = f"{percent(facts['sensitivity'])} lies in the active {where}, on the training rows"
    if facts["value_noise"] is not None:
        gradients = "" if facts["gradient_noise"] is None else f", {percent(facts['gradient_noise'])} in the gradients"
        lines["Noise"] = f"{facts['value_noise']:.2g} in the values{gradients}"
    return lines
