"""Tables of runs and designs, as they go into a page."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jnll.data.samples import Samples
from jnll.io.tables.curves import gradient_column
from jnll.model.model import Model

WIDTH = 84  # characters, which fit on a page of A4
GAP = 3  # characters between two columns
LONGEST_HEADING = 12  # characters, beyond which it wraps
MOST_OUTPUTS = 64  # of a field. Any more are only drawn.


class Table(NamedTuple):
    corner: str
    labels: Sequence[object]  # of the rows
    columns: Mapping[str, Sequence[str]]
    designs: list[list[float]] | None = None  # for a button in each row, which loads it into the panel

    @property
    def blocks(self) -> list[list[str]]:
        """The columns in groups, each of which is narrow enough to be printed whole."""
        groups: list[list[str]] = [[]]
        used = start = max(len(str(label)) for label in (self.corner, *self.labels)) + 3 * GAP
        for name, cells in self.columns.items():
            width = max(min(len(name), LONGEST_HEADING), *map(len, cells)) + GAP
            if used + width > WIDTH and groups[-1]:
                groups, used = [*groups, []], start
            groups[-1].append(name)
            used += width
        return groups


def cells(values: np.ndarray, digits: int = 6) -> list[str]:
    return [cell if isinstance(cell, str) else f"{cell:.{digits}g}" if cell == cell else "" for cell in values.tolist()]


def input_columns(model: Model, x: np.ndarray) -> dict[str, list[str]]:
    return dict(zip(model.names, map(cells, model.space.shown(x).T), strict=True))


def runs_table(model: Model, rows: np.ndarray | None = None, with_designs: bool = False) -> Table:
    """All runs with their gradients, or some without."""
    runs = model.samples if rows is None else model.samples[rows]
    names = runs.plain_outputs if len(runs.plain_outputs) <= MOST_OUTPUTS else []
    columns = input_columns(model, runs.x) | {name: cells(np.asarray(runs.output(name))) for name in names}
    if rows is None and runs.grad is not None:
        grad = runs.grad.reshape(len(runs), -1, len(runs.names))
        for name in names:
            slopes = zip(runs.names, grad[:, runs.targets.index(name)].T, strict=True)
            columns |= {gradient_column(name, input): cells(own) for input, own in slopes if not np.isnan(own).all()}
    numbers = run_numbers(model.samples)[slice(None) if rows is None else rows]
    corner = "Run" if runs.lines is None else "Line"
    return Table(corner, numbers.tolist(), columns, runs.x.tolist() if with_designs else None)


def designs_table(model: Model, designs: np.ndarray, outputs: Sequence[str]) -> Table:
    """With their predictions, and any 90 % intervals."""
    x = np.atleast_2d(np.asarray(model.points(designs)))
    columns = input_columns(model, x)
    for name in outputs:
        columns[name] = cells(np.asarray(model[name].predictor.mean(x)), digits=5)
        if model[name].predictor.knows_its_error and model[name].predictive(x).curve.highest_level >= 0.9:
            ends = (cells(np.asarray(end), digits=4) for end in model[name].predict_interval(x))
            columns[f"90 % interval of {name}"] = list(map("{} to {}".format, *ends))
    return Table("Design", range(1, len(x) + 1), columns, x.tolist())


def run_numbers(samples: Samples) -> np.ndarray:
    """Their lines in the file, or else their places from 1."""
    return 1 + np.arange(len(samples)) if samples.lines is None else samples.lines
