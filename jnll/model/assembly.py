"""Models made from other models: of several outputs, and with an error measured on unseen runs."""

from collections.abc import Sequence

import numpy as np

from jnll.data.metrics import held_out_errors
from jnll.data.samples import Samples
from jnll.model.diagnostics import Diagnostics
from jnll.model.model import Model
from jnll.model.outputs import FieldOutputs, SeparateOutputs
from jnll.model.stack import Stack
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics.arrays import Array, xp


def side_by_side(samples: Samples, fits: Sequence[Model], verdicts: Array | None = None) -> Model:
    """The model of several outputs, from a model of each."""
    diagnostics = _gathered(fits).replace(verdicts=verdicts)
    for name in ("q2", "error"):
        scores = [getattr(fit.diagnostics, name) for fit in fits]
        if all(score is not None for score in scores):
            diagnostics = diagnostics.replace(**{name: xp.stack(scores)})
    expected = [fit.diagnostics.expected_q2 for fit in fits]
    diagnostics = diagnostics.replace(expected_q2=xp.stack([1.0 if q2 is None else q2 for q2 in expected]))
    outputs = SeparateOutputs(tuple(fit.record for fit in fits))
    return Model(Stack.of([fit.predictor for fit in fits]), samples, _lead(fits).space, diagnostics, outputs)


def field_of(samples: Samples, components: Sequence[Model], mixture: WeightedSum, verdicts: Array) -> Model:
    """The model of a field, from the models of its components and their mixture. Its error is not yet known."""
    diagnostics = _gathered(components).replace(verdicts=verdicts)
    outputs = FieldOutputs(tuple(component.record for component in components))
    return Model(mixture, samples, _lead(components).space, diagnostics, outputs)


def with_measured_error(model: Model, true: Array, predicted: Array, source: str) -> Model:
    """The model with an error estimate, and with intervals if it had none, from predictions of unseen rows."""
    pairs = np.stack([true, predicted], axis=1)
    if model.outputs is None:
        return _measured(model, pairs, source)
    if isinstance(model.outputs, FieldOutputs):
        error, q2 = scores_by_output(pairs)
        diagnostics = model.diagnostics.replace(error=error, q2=q2, error_source=source, whole_q2=whole_q2(q2))
        outputs = model.outputs.replace(held_out=pairs, held_out_rows=None)
        return model.replace(diagnostics=diagnostics, outputs=outputs)

    fits = []
    for fit, own in zip(model.fits, pairs.transpose(2, 0, 1), strict=True):
        own = own[~np.isnan(own[:, 0])]
        fits.append(_measured(fit, own, source) if len(set(own[:, 0])) > 1 else fit)
    measured = side_by_side(model.samples, fits, model.diagnostics.verdicts)
    return measured.replace(diagnostics=measured.diagnostics.replace(warnings=model.diagnostics.warnings))


def scores_by_output(held_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The relative l2 error and Q² of each output, `(m,)`, from `(count, 2, m)`. A constant has 0 and 1."""
    scores = [held_out_errors(*pairs) for pairs in held_out.transpose(2, 1, 0)]
    varies = np.nanmax(held_out[:, 0], axis=0) > np.nanmin(held_out[:, 0], axis=0)
    return np.array([one.error for one in scores]), np.where(varies, [one.q2 for one in scores], 1)


def whole_q2(q2: np.ndarray) -> np.ndarray:
    """Of a field. An output that barely varies can have any Q² below 0, so it counts as 0."""
    return np.asarray(np.maximum(q2, 0).mean())


def _measured(model: Model, pairs: np.ndarray, source: str) -> Model:
    true, predicted = pairs.T
    diagnostics = model.diagnostics.without_errors().with_errors(true, predicted)
    diagnostics = diagnostics.replace(q2=diagnostics.q2 if np.ptp(true) else None, error_source=source, held_out=pairs)
    return model.replace(predictor=model.predictor.with_residuals(true - predicted), diagnostics=diagnostics)


def _lead(fits: Sequence[Model]) -> Model:
    """The fit that speaks for all: one that knows its error, from the most runs."""
    return max(fits, key=lambda fit: (fit.diagnostics.error_source is not None, len(fit.samples)))


def _gathered(fits: Sequence[Model]) -> Diagnostics:
    lead = _lead(fits).diagnostics
    return Diagnostics(
        method=fits[0].diagnostics.method,
        error_source=lead.error_source,
        clustered=lead.clustered,
        settings=lead.settings,
        unheld_settings=lead.unheld_settings,
        interrupted=any(fit.diagnostics.interrupted for fit in fits),
    )
