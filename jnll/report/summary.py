"""The facts of a fit, as plain values and in words."""

from typing import Any

import numpy as np

from jnll.data.arrays import listing
from jnll.data.samples import Samples, gradients_or_nan
from jnll.data.ties import ties_in_words
from jnll.model.belief import speaks_only_near_runs
from jnll.model.model import Model
from jnll.report.cautions import places


def whole_gradients(samples: Samples) -> Samples:
    """Up to 2,000 of the rows whose gradient is known in full and is not zero."""
    grad = gradients_or_nan(samples)
    return samples[np.flatnonzero(~np.isnan(grad).any(axis=1) & grad.any(axis=1))[:2000]]


def held_out_sensitivity(model: Model) -> np.ndarray | None:
    shares = model.diagnostics.held_out_sensitivity
    return shares if shares is not None and len(whole_gradients(model.samples)) else None


def summary(model: Model) -> dict[str, Any]:
    """The facts of a fit as plain values, with None for those that do not apply."""
    found, rows, shares = model.diagnostics, whole_gradients(model.samples), held_out_sensitivity(model)
    if shares is None and len(rows):
        shares = model.sensitivity(rows.x, rows.grad)
    numbers = {
        "sensitivity": None if shares is None else shares[: model.active].sum(),
        "error": found.error,
        "q2": found.q2,
        "held_out_miss": found.held_out_miss,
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
        "verdict": found.verdict,
        "error_source": found.error_source,
        "suspects": found.suspects.tolist(),
        "log_inputs": [model.names[j] for j in np.flatnonzero(model.space.logged)],
        "ties": ties_in_words(model.space.ties, model.space.totals, model.names),
        "interrupted": found.interrupted,
        "notes": list(model.samples.notes),
        "warnings": list(found.warnings),
    }


def in_words(model: Model) -> dict[str, str]:
    """The summary as labelled phrases."""
    facts, found = summary(model), model.diagnostics
    lines = {"Model": f"{found.method} of {facts['target']}, from {facts['rows']} rows of {len(model.names)} inputs"}
    if found.q2 is not None:
        near = ", but only near the runs" if speaks_only_near_runs(model) else ""
        lines["Fit"] = (
            f"{found.verdict}{near}: Q² {found.q2_in_digits}, and a typical miss of {found.held_out_miss:.2g}"
        )
    lines["Error"] = (
        "not measured" if found.error is None else f"{percent(found.error)} relative l2, by {found.error_source}"
    )
    if facts["sensitivity"] is not None:
        where = "coordinate" if model.active == 1 else "coordinates"
        rows = "training" if found.held_out_sensitivity is None else "held-out"
        lines["Sensitivity"] = f"{percent(facts['sensitivity'])} lies in the active {where}, on the {rows} rows"
    if found.value_noise is not None:
        gradients = "" if found.gradient_noise is None else f", {percent(found.gradient_noise)} in the gradients"
        lines["Noise"] = f"{found.value_noise:.2g} in the values{gradients}"
    extras = {
        "Discounted": len(found.suspects) and places(model, found.suspects),
        "Log-uniform": listing(facts["log_inputs"]),
        "Ties": "; ".join(facts["ties"]),
    }
    return lines | {label: text for label, text in extras.items() if text}


def percent(share: float) -> str:
    return np.format_float_positional(100 * float(share), precision=3, fractional=False, trim="-") + " %"
