"""`score`: how a model does on runs that its fit never saw."""

from contextlib import suppress
from dataclasses import dataclass
from typing import cast

import numpy as np
import scipy

from jnll.data.arrays import Numbers
from jnll.data.categories import labelled
from jnll.data.fields.places import Sites
from jnll.data.fields.runs import Fields
from jnll.data.joining import on_axes, outputs_like
from jnll.data.samples import Samples, changed
from jnll.errors import InputError, require_level, warn
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.models import CurveModel
from jnll.fitting.requirements import matching
from jnll.model.model import Model
from jnll.progress import counts_points
from jnll.studies.domain import space_of, strays_reported


@dataclass(frozen=True)
class Score:
    """Of one output, or of a curve or a field as a whole. A measure that the runs do not define is None.

    Attributes:
        target: the output's name.
        rows: how many runs were scored.
        miss: the root mean square of predicted less true, in the output's units.
        percent: that error, in per cent of the runs' standard deviation.
        relative_percent: and in per cent of their root mean square.
        q2: 1 less the mean square error over the runs' variance.
        worst: the rows of the runs with the largest errors, the worst first.
        worst_misses: predicted less true, for each of those; on a curve, where that is largest.
        coverage: the share of the runs within their intervals, which should be about `level`.
    """

    target: str
    rows: int
    miss: float
    percent: float | None
    relative_percent: float | None
    q2: float | None
    worst: tuple[int, ...]
    worst_misses: tuple[float, ...]
    coverage: float | None
    level: float


@counts_points("Scoring")
def score(model: Model, x: Samples | Numbers, y: Numbers = None, *, level: float = 0.9) -> Score | dict[str, Score]:
    """The `miss`, the `worst` runs and the intervals' `coverage`; for several outputs, a dictionary of those by name.

    Runs that the fit has seen are left out, with a warning.

    Args:
        x: inputs `(rows, n)`, or `Samples` in place of both arrays.
        y: true outputs `(rows,)`, or `(rows, m)` with NaN where one is missing; or `Curves`, `Fields` or a
            dictionary.
        level: of the intervals.

    >>> import jnll
    >>> x = jnll.design({"wall": (2, 6), "span": (20, 60)}, count=30)
    >>> mass = x[:, 0] * x[:, 1]
    >>> model = jnll.fit(x[:25], mass[:25], bounds=([2, 20], [6, 60]))
    >>> score(model, x[25:], mass[25:]).percent < 1
    True
    """
    require_level(level)
    space_of(model)
    if not isinstance(x, Samples):
        if y is None:
            raise InputError("y is missing. Call score(model, x, y) or score(model, samples).")
        points, like = np.atleast_2d(model.points(x)), model.samples
        x = Samples(points, outputs_like(like, y), names=like.names, levels=like.levels)
    if not model.samples.curves:
        scores = _scores(model, x, level)
    else:  # each output has places of its own
        scores = {}
        names = model.targets if len(model.targets) == len(x.outputs) == 1 else x.outputs
        for name, own in zip(names, x.outputs, strict=True):
            if x.has_output(own).any():
                fit, runs = model[name], x.only([own])
                if [axis.kind for axis in runs.curves] != [axis.kind for axis in fit.samples.curves]:
                    kind, where = (runs.curves or fit.samples.curves)[0].kind, "test set" if runs.curves else "model"
                    raise InputError(f"{fit.targets[0]} is a {kind} in the {where} alone.")
                scores |= _scores(fit, runs, level)
    return scores if len(model.targets) > 1 else scores[model.targets[0]]


def _scores(model: Model, given: Samples, level: float) -> dict[str, Score]:
    """Of plain outputs, or of one curve or field, which is tested at the test runs' own places."""
    if isinstance(model, FieldModel):
        return {model.targets[0]: _field_score(model, given, level)}
    if isinstance(model, CurveModel):
        runs = changed(given, x=model.points(labelled(given.x, given.levels)))
        model = model.at(runs.curves[0].places)
    else:
        runs = cast(Samples, matching(given, model.samples, "The test set"))
    rows = _unseen_rows(model, runs)
    x, true, ends = runs.x[rows], runs.y[rows].reshape(len(rows), len(model.targets), -1), None
    with strays_reported(model, x):
        predicted = np.reshape(model.predict(x), true.shape)
        if model.predictor.knows_its_error:
            ends = np.reshape(model.predict_interval(x, level), (2, *true.shape))
    return {
        name: _score(name, rows, true[:, j], predicted[:, j], None if ends is None else ends[:, :, j], level)
        for j, name in enumerate(model.targets)
        if not np.isnan(true[:, j]).all()
    }


def _field_score(model: FieldModel, given: Samples, level: float) -> Score:
    runs = changed(given, x=model.points(labelled(given.x, given.levels)))
    fields, has_its_nodes = cast(Fields, runs.output(runs.outputs[0])), False
    with suppress(InputError):  # the nodes differ from the model's, which move
        runs = on_axes(runs, model.samples.curves)
        has_its_nodes = cast(Sites, runs.curves[0]).places.indices is not None
    rows = _unseen_rows(model, runs)
    results = np.full((4, len(rows), max(fields.grid(row).size for row in rows)), np.nan)
    with strays_reported(model, runs.x[rows]):
        for k, row in enumerate(rows):
            true, x = fields.grid(row).ravel(), runs.x[row]
            at = None if has_its_nodes else fields.points_of(fields.meshes[row])
            found = true, model.predict(x, at), *model.predict_interval(x, level, at)
            results[:, k, : len(true)] = np.reshape([np.ravel(one) for one in found], (4, -1))
    true = np.where(np.isnan(results[1]), np.nan, results[0])
    return _score(model.targets[0], rows, true, results[1], results[2:], level)


def _score(
    name: str,
    rows: np.ndarray,
    true: np.ndarray,
    predicted: np.ndarray,
    ends: np.ndarray | None,
    level: float,
    named: int = 5,  # runs, those with the largest errors
) -> Score:
    """From `(rows, places)`, with one place for a plain output."""
    is_known = ~np.isnan(true)
    errors, has_any = np.where(is_known, predicted - true, 0), is_known.any(axis=1)
    mean = np.nansum(true, axis=0) / np.maximum(is_known.sum(axis=0), 1)
    rms, spread, size = (_root_mean_square(one[is_known]) for one in (errors, true - mean, true))
    varies = bool(np.any(np.fmax.reduce(true) > np.fmin.reduce(true)))
    largest = np.take_along_axis(errors, abs(errors).argmax(axis=1, keepdims=True), axis=1)[has_any, 0]
    worst = np.argsort(-abs(largest), stable=True)[:named]
    return Score(
        target=name,
        rows=int(has_any.sum()),
        miss=rms,
        percent=100 * rms / spread if varies else None,
        relative_percent=100 * rms / size if size else None,
        q2=1 - (rms / spread) ** 2 if varies else None,
        worst=tuple(rows[has_any][worst].tolist()),
        worst_misses=tuple(largest[worst].tolist()),
        coverage=None if ends is None else float(np.mean((ends[0] <= true) & (true <= ends[1]), where=is_known)),
        level=level,
    )


def _unseen_rows(model: Model, runs: Samples) -> np.ndarray:
    """The rows of the runs that the fit has not seen. A repeat with another output is a new run."""

    def keys(samples: Samples) -> list[bytes]:
        return [row.tobytes() for row in np.column_stack([samples.x, samples.y])]

    seen = set(keys(model.samples))
    is_seen = np.array([key in seen for key in keys(runs)])
    if is_seen.all():
        raise InputError("The fit has seen every one of these runs, so they cannot test it.")
    if is_seen.any():
        warn(f"Left out {is_seen.sum()} of {len(runs)} runs, which the fit has seen.")
    return np.flatnonzero(~is_seen)


def _root_mean_square(values: np.ndarray) -> float:
    return float(scipy.linalg.norm(values)) / len(values) ** 0.5
