"""Gradients that were taken by normalised or log inputs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jnll.data.arrays import as_bounds, input_indices, listing
from jnll.data.samples import Samples
from jnll.errors import InputError

__all__ = ["convert_gradients"]

SPANS = {"raw": 0, "normalised": 2, "unit": 1}


def convert_gradients(samples: Samples, scale: str = "raw", log_inputs: Any = (), bounds: Any = None) -> Samples:
    """Samples whose gradients were taken by normalised or log inputs, with them in the inputs' own units.

    Args:
        scale: "normalised" if the inputs were mapped onto [-1, 1], "unit" if onto [0, 1], else "raw".
        log_inputs: the names or indices of the inputs whose natural logarithm was taken, before any such mapping.
        bounds: `(lower, upper)` of that mapping, in the inputs' own units. By default they are estimated from
            the samples, which is off by about `1.4 / rows` for a uniform design.

    >>> runs = Samples([[1, 10], [3, 100]], [0, 1], grad=[[1, 1], [1, 1]], names=["a", "b"])
    >>> convert_gradients(runs, log_inputs=["b"]).grad
    array([[1.  , 0.1 ],
           [1.  , 0.01]])
    """
    scale = "normalised" if scale == "normalized" else scale
    if scale not in SPANS:
        raise InputError(f"The gradient scale must be one of {', '.join(SPANS)}, not {scale!r}.")
    if samples.grad is None:
        raise InputError("There are no gradients to convert.")
    log_inputs = [samples.names[j] for j in input_indices(samples.names, log_inputs)]
    logged = np.isin(samples.names, log_inputs)
    seen = samples.x.min(axis=0), samples.x.max(axis=0)
    corners = np.array(as_bounds(bounds, samples.names, default=seen))
    if (has_no_log := logged & (np.minimum(seen[0], corners[0]) <= 0)).any():
        raise InputError(f"{samples.names[has_no_log.argmax()]} is not positive throughout, so it has no logarithm.")
    grad = samples.grad / np.where(logged, samples.x, 1).reshape(len(samples), *[1] * (samples.y.ndim - 1), -1)
    note = f"The gradients were converted from {scale} inputs"
    note += f", with the log of {listing(log_inputs)}" if log_inputs else ""
    if SPANS[scale]:
        # Random samples fall short of their box, unless they repeat its edges as a grid does.
        estimated = np.all(corners == seen, axis=0) & (bounds is None or isinstance(bounds, Mapping))
        short = estimated & (np.sum(samples.x == seen[0], axis=0) == 1)
        widths = np.ptp(np.log(corners, where=logged, out=corners.copy()), axis=0)
        widths *= np.where(short, (len(samples) + 1) / max(len(samples) - 1, 1), 1)
        grad = grad * SPANS[scale] / np.where(widths > 0, widths, np.nan)
        note += ", on a box estimated from the rows (set it with --bounds)" if estimated.any() else ""
    return replace(samples, grad=grad, notes=(*samples.notes, note + "."))
