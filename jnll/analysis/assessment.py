"""How good a model is, measured on rows that it has not seen."""

import warnings
from typing import Any

import numpy as np

from jnll.errors import InputError, JnllWarning, require_count
from jnll.fitting import FEWEST_ROWS, fit, with_measured_error
from jnll.methods.base import Method
from jnll.model import Model
from jnll.samples import Samples, gradients_or_nan, without_repeats

FOLDS = 5
ROWS_FOR_ONE_FOLD = 100  # from here on, one held-out fifth gives enough errors


def fit_and_measure(samples: Samples, method: Method, folds: int | None, checkpoint: Any, **settings: Any) -> Model:
    """A model of all rows. If it has no estimate of its error, or `folds` is given, refits provide one."""
    if folds is not None:
        require_count("--folds", folds, least=2)
    model = fit(samples, method=method, checkpoint=checkpoint, **settings)
    if model.diagnostics.interrupted or (folds is None and model.diagnostics.error is not None):
        return model
    distinct = without_repeats(samples)
    parts = np.array_split(
        np.random.default_rng(settings["seed"]).permutation(len(distinct)), min(folds or FOLDS, len(distinct))
    )
    source = f"{len(parts)}-fold cross-validation"
    if len(distinct) - len(parts[0]) < FEWEST_ROWS:
        warnings.warn("There are too few rows to hold any out, so the error is not known.", JnllWarning, stacklevel=2)
        return model
    if folds is None and len(distinct) >= ROWS_FOR_ONE_FOLD:
        parts, source = parts[:1], f"{len(parts[0])} held-out rows"

    predictions = []
    try:
        for part in parts:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", JnllWarning)  # the fit of all rows has given them
                refit = fit(distinct[np.delete(np.arange(len(distinct)), part)], method=method, **settings)
            if refit.diagnostics.interrupted:
                raise KeyboardInterrupt
            predictions.append(refit.predict(distinct.x[part]))
        return with_measured_error(model, distinct.y[np.concatenate(parts)], np.concatenate(predictions), source)
    except KeyboardInterrupt:
        return model.replace(diagnostics=model.diagnostics.replace(interrupted=True))
    except InputError as error:
        warnings.warn(f"The error is not known, since a refit failed: {error}", JnllWarning, stacklevel=2)
        return model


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
