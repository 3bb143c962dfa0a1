"""`score`: how a model does on runs that its fit never saw."""

import math
from dataclasses import dataclass

import numpy as np

from jnll.data.arrays import Numbers, column_names, find_columns
from jnll.data.samples import Samples
from jnll.errors import InputError, require_level, warn
from jnll.methods.requirements import matching
from jnll.model.model import Model
from jnll.progress import counts_points
from jnll.studies.domain import space_of, strays_reported

__all__ = ["score"]

WORST = 5  # runs that are named


@dataclass(frozen=True)
class Score:
    """Of one output. A measure that the runs do not define is None.

    Attributes:
        target: the output's name.
        rows: how many runs were scored.
        miss: the root mean square of predicted less true, in the output's units.
        percent: that miss, in per cent of the runs' standard deviation.
        relative_percent: and in per cent of their root mean square.
        q2: 1 less the mean square miss over the runs' variance.
        worst: the rows of the runs that were missed most, the worst first.
        worst_misses: predicted less true, for each of those.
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
        y: true outputs `(rows,)`, or `(rows, m)` with NaN where one is missing.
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
        if (columns := column_names(y)) and len(model.targets) > 1:
            y = y[[columns[j] for j in find_columns(model.targets, columns)]]
        x = Samples(np.atleast_2d(model.points(x)), y, names=model.names, levels=model.samples.levels)
    runs = matching(x, model.samples, "The test set")
    assert runs is not None
    rows = _unseen_rows(model, runs)
    with strays_reported(model, runs.x[rows]):
        predicted = np.asarray(model.predict(runs.x[rows])).reshape(len(rows), -1)
        true = runs.y[rows].reshape(len(rows), -1)
        is_covered = None
        if model.predictor.knows_its_error:
            lower, upper = np.reshape(model.predict_interval(runs.x[rows], level), (2, *true.shape))
            is_covered = (lower <= true) & (true <= upper)

    def of_output(j: int) -> Score:
        is_known = ~np.isnan(true[:, j])
        misses, values = (predicted - true)[is_known, j], true[is_known, j]
        miss, spread, size = map(_root_mean_square, (misses, values - values.mean(), values))
        worst = np.argsort(-np.abs(misses), stable=True)[:WORST]
        return Score(
            target=model.targets[j],
            rows=len(values),
            miss=miss,
            percent=100 * miss / spread if np.ptp(values) else None,
            relative_percent=100 * miss / size if size else None,
            q2=1 - (miss / spread) ** 2 if np.ptp(values) else None,
            worst=tuple(rows[is_known][worst].tolist()),
            worst_misses=tuple(misses[worst].tolist()),
            coverage=None if is_covered is None else float(is_covered[is_known, j].mean()),
            level=level,
        )

    scores = {model.targets[j]: of_output(j) for j in np.flatnonzero(~np.isnan(true).all(axis=0)).tolist()}
    return scores if len(model.targets) > 1 else scores[model.targets[0]]


def _unseen_rows(model: Model, runs: Samples) -> np.ndarray:
    """A repeat with another output is a new run."""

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
    return math.hypot(*values) / len(values) ** 0.5
