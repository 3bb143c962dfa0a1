"""Models made from other models: of several outputs, and with a record of held-out runs."""

from collections.abc import Sequence

import numpy as np

from jnll.data.metrics import held_out_errors
from jnll.data.samples import Samples, changed
from jnll.model.diagnostics import Diagnostics
from jnll.model.model import Model
from jnll.model.stack import Stack
from jnll.numerics.arrays import Array, Scalar, is_traced, xp


def side_by_side(samples: Samples, fits: Sequence[Model], kind: type[Model] = Model) -> Model:
    """The model of several outputs, from a model of each. Each has the rows of the samples that have its output."""
    lead = max(fits, key=lambda fit: (fit.diagnostics.error_source is not None, len(fit.samples)))
    found = [fit.diagnostics for fit in fits]
    q2, error = ([getattr(one, name) for one in found] for name in ("q2", "error"))
    diagnostics = Diagnostics(
        **{
            name: getattr(lead.diagnostics, name)
            for name in ("error_source", "clustered", "settings", "unheld_settings")
        },
        method=found[0].method,
        q2=None if any(one is None for one in q2) else xp.stack(q2),
        error=None if any(one is None for one in error) else xp.stack(error),
        expected_q2=xp.stack([1.0 if one.expected_q2 is None else one.expected_q2 for one in found]),
        verdicts=None if is_traced(found) else _worst_verdicts(samples, fits),
        interrupted=any(one.interrupted for one in found),
    )
    predictor = Stack.of([fit.predictor for fit in fits])
    return kind(predictor, samples, lead.space, diagnostics, tuple(fit.record for fit in fits))


def with_held_out(model: Model, true: Array, predicted: Array, expected: Scalar | None = None) -> Model:
    """The model of one output, with these predictions of runs that it had not seen, and the errors that they show.

    Args:
        true, predicted: `(count,)`, or `(count, m)` for an output with places.
        expected: the RMS error to expect at new points, if that is not the measured one.
    """
    errors = held_out_errors(true, predicted, expected)
    found = model.diagnostics.replace(held_out=np.stack([true, predicted], axis=1), **errors._asdict())
    if model.is_field:
        of_places = held_out_errors(true, predicted, axis=0)
        share = errors.expected_rms_error / np.maximum(errors.rms_error, np.finfo(float).tiny)
        found = found.replace(whole_q2=errors.q2, q2=of_places.q2, error=share * of_places.error)
    return model.replace(diagnostics=found)


def with_measured_error(model: Model, runs: Samples, predicted: Array, source: str) -> Model:
    """The model with its errors measured on other runs, and with intervals from those if it had none.

    `predicted` has the shape of `runs.y`, and `source` says in words how the runs were kept from the fit.
    """
    if model.outputs is not None:
        predictions = changed(runs, y=predicted)
        fits = []
        for fit, name in zip(model.fits, runs.outputs, strict=True):
            has_it = runs.has_output(name)
            own = runs.only([name])
            fits.append(
                with_measured_error(fit, own, predictions[has_it].only([name]).y, source) if _vary(own.y) else fit
            )
        whole = side_by_side(model.samples, fits, type(model))
        return whole.replace(diagnostics=whole.diagnostics.replace(warnings=model.diagnostics.warnings))
    found = model.diagnostics.without_errors().replace(error_source=source, held_out_inputs=runs.x)
    model = model.replace(predictor=model.predictor.with_residuals(runs.y - predicted), diagnostics=found)
    model = with_held_out(model, runs.y, predicted)
    return model if _vary(runs.y) else model.replace(diagnostics=model.diagnostics.replace(q2=None, whole_q2=None))


def _vary(y: np.ndarray) -> bool:
    return len(y) > 1 and bool(np.any(np.fmax.reduce(y) > np.fmin.reduce(y)))


def _worst_verdicts(samples: Samples, fits: Sequence[Model]) -> np.ndarray:
    """`(rows,)` of the fits, on each run."""
    verdicts = np.zeros(len(samples), np.int8)
    for name, fit in zip(samples.outputs, fits, strict=True):
        if fit.diagnostics.verdicts is not None:
            rows = samples.has_output(name)
            verdicts[rows] = np.maximum(verdicts[rows], fit.diagnostics.verdicts)
    return verdicts
