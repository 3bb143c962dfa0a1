"""Tables of runs and designs, as they go into a page."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jnll.data.samples import numbering, run_label
from jnll.io.tables.curves import gradient_column
from jnll.model.model import Model
from jnll.numerics.digits import interval_in_figures, to_width

WIDTH = 92  # characters, which fit on a page of A4
GAP = 3  # characters between two columns
LONGEST_HEADING = 12  # characters, beyond which it wraps


class Table(NamedTuple):
    corner: str
    labels: Sequence[object]  # of the rows
    columns: Mapping[str, Sequence[str]]
    inputs: Sequence[str] = ()  # the columns that a button in each row loads into the panel

    @property
    def blocks(self) -> list[list[str]]:
        """The columns in groups, each of which is narrow enough to be printed whole."""
        groups: list[list[str]] = [[]]
        used = start = max(len(str(label)) for label in (self.corner, *self.labels)) + GAP
        for name, cells in self.columns.items():
            width = max(min(len(name), LONGEST_HEADING), *map(len, cells)) + GAP
            if used + width > WIDTH and groups[-1]:
                groups, used = [*groups, []], start
            groups[-1].append(name)
            used += width
        return groups


def cells(values: np.ndarray, width: float = 0) -> list[str]:
    """Labels as they are, NaN as nothing, and numbers in six figures, or more if their range has so small a width."""
    return [
        cell if isinstance(cell, str) else to_width(cell, width / 100, least=6) if cell == cell else ""
        for cell in values.tolist()
    ]


def input_columns(model: Model, x: np.ndarray) -> dict[str, list[str]]:
    space = model.space
    widths = np.where(space.discrete, 1, space.upper - space.lower)  # a whole number keeps all its figures
    return dict(zip(model.names, map(cells, space.shown(x).T, widths), strict=True))


def runs_table(model: Model) -> Table:
    """All runs, with their gradients."""
    runs, outputs = model.samples, _output_columns(model, slice(None))
    columns = input_columns(model, runs.x) | outputs
    if runs.grad is not None:
        grad = runs.grad.reshape(len(runs), -1, len(runs.names))
        for name in outputs:
            slopes = zip(runs.names, grad[:, runs.targets.index(name)].T, strict=True)
            columns |= {gradient_column(name, input): cells(own) for input, own in slopes if not np.isnan(own).all()}
    word, numbers = numbering(runs)
    return Table(word.capitalize(), list(map(run_label, numbers)), columns)


def best_runs_table(model: Model, rows: np.ndarray, aims: Sequence[str]) -> Table:
    """Some runs. Their objectives come first, so that those stay side by side on a phone and on paper."""
    outputs, (word, numbers) = _output_columns(model, rows), numbering(model.samples)
    columns = {name: outputs[name] for name in aims if name in outputs} | outputs
    columns |= input_columns(model, model.samples.x[rows])
    return Table(word.capitalize(), list(map(run_label, numbers[rows])), columns, model.names)


def designs_table(model: Model, designs: np.ndarray, outputs: Sequence[str]) -> Table:
    """Their predictions, then any 90 % intervals, and then their inputs."""
    x = np.atleast_2d(np.asarray(model.points(designs)))
    is_zero = ~model.space.logged & (abs(x) < 1e-12 * (model.space.upper - model.space.lower))  # but for rounding
    x, predictions, intervals = np.where(is_zero, 0, x), {}, {}
    for name in outputs:
        own, widths = model[name], np.zeros(len(x))
        if own.predictor.knows_its_error and own.predictive(x).curve.highest_level >= 0.9:
            lower, upper = map(np.asarray, own.predict_interval(x))
            intervals[f"90 % interval of {name}"] = list(map(interval_in_figures, lower, upper))
            widths = upper - lower
        predictions[name] = list(map(to_width, np.asarray(own.predictor.mean(x)), widths))
    return Table("Design", range(1, len(x) + 1), predictions | intervals | input_columns(model, x), model.names)


def _output_columns(
    model: Model,
    rows: np.ndarray | slice,
    most: int = 64,  # of a field. Any more are only drawn.
) -> dict[str, list[str]]:
    runs = model.samples
    names = runs.plain_outputs if len(runs.plain_outputs) <= most else []
    outputs = {name: np.asarray(runs.output(name)) for name in names}
    return {name: cells(y[rows], np.nanmax(y) - np.nanmin(y)) for name, y in outputs.items()}
