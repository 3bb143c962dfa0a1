"""A campaign's runs, as the cells of its CSV file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Self, TypeAlias, cast

import numpy as np

from jnll.data.arrays import listing
from jnll.data.categories import Levels, encoded, labels_in
from jnll.data.curves import Curves
from jnll.data.fields.runs import Fields
from jnll.data.samples import FAILED_NOTE, Samples, run_label, stacked_runs
from jnll.data.space import Space
from jnll.errors import InputError, warn
from jnll.expressions.evaluation import on_runs
from jnll.expressions.parsing import UnknownName, parse_number
from jnll.expressions.tree import Vocabulary
from jnll.io.curve_cells import curve_of, inlined, is_curve, is_field
from jnll.io.files import read_bytes
from jnll.io.tables.column_names import bare
from jnll.io.tables.curves import gradient_column, with_slopes
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.tables.numbers import is_number
from jnll.io.tables.reading import load_table
from jnll.io.text_out import as_written
from jnll.numerics.arrays import TINY

FAILURE = "failure"  # the last column: why a run failed. A line that lacks it was cut off.
FOLDER = "folder"  # the column that names each run's, in a study
SECONDS = "run time [s]"  # the column of a campaign with fidelities
EARLIER = "from an earlier table"  # a cell that marks such a run. It is never saved.

# A spreadsheet may round an input by these shares of its size and of its range.
OF_SIZE = 6e-4
OF_RANGE = 1e-3

Row: TypeAlias = Mapping[str, str]


@dataclass(frozen=True)
class RunTable:
    names: tuple[str, ...]  # of the inputs
    categories: tuple[str, ...]  # those of them that hold labels
    optional: tuple[str, ...]  # and those that apply only to some runs
    columns: tuple[str, ...]  # but for the last, FAILURE
    rows: tuple[Row, ...] = ()
    home: Path = Path()  # from which the cells name the files of curves
    fidelity: str | None = None  # the column of the level, which is no input

    @property
    def settings(self) -> tuple[str, ...]:
        """All that a run is given: the inputs, and any fidelity."""
        return self.names if self.fidelity is None else (*self.names, self.fidelity)

    def with_row(self, row: Row) -> Self:
        return self._extended(row, [*self.rows, row])

    def _extended(self, columns: Iterable[str], rows: Iterable[Row]) -> Self:
        """With any of these columns that it lacks, and with these rows in place of its own."""
        new = [name for name in columns if name not in (*self.columns, FAILURE)]
        return replace(self, columns=(*self.columns, *new), rows=tuple(rows))

    def merged(self, other: "RunTable") -> Self:
        """This table with the other's further runs and columns. Where both have a cell, this one's stands."""
        rows, x = list(self.rows), replace(self, rows=(*self.rows, *other.rows))._points()
        theirs = same_runs(x[: len(rows)], x[len(rows) :], np.isin(self.names, self.categories))
        for row, own in zip(other.rows, theirs, strict=True):
            if own < 0:
                rows.append(row)
            else:
                rows[own] = {**row, **rows[own]}
        return self._extended(other.columns, rows)

    def with_runs_from(self, paths: Sequence[Path], outputs: Sequence[str] = ()) -> Self:
        """This table with the runs of other files, whose columns are matched regardless of case and units."""
        table = self
        for path in paths:
            other = self.read(read_bytes(path, MOST_BYTES), path, known=(*self.settings, *outputs))
            if not set(other.outputs()) & set(outputs or other.outputs()):
                raise InputError(f"{path} has no numbers for {listing(outputs) or 'any output'}.")
            rows = ({name: inlined(cell, path.parent) for name, cell in row.items()} for row in other.rows)
            table = table._extended(other.columns, [*table.rows, *(row | {EARLIER: "yes"} for row in rows)])
        return table

    def run_numbers(self) -> np.ndarray:
        """`(rows,)` the number in each run's folder's name, failed runs too.

        Runs without a folder count on from the highest of those, so a function's count from 1. Runs from earlier
        tables count down from -1.
        """
        folders = [EARLIER not in row and re.fullmatch(r"run-(\d+)", row.get(FOLDER, "")) for row in self.rows]
        highest = max((int(folder[1]) for folder in folders if folder), default=0)
        later, earlier = count(highest + 1), count(-1, -1)
        pairs = zip(folders, self.rows, strict=True)
        return np.array([int(one[1]) if one else next(earlier if EARLIER in row else later) for one, row in pairs], int)

    def inputs(self, space: Space) -> np.ndarray:
        """`(rows, n)` the inputs of all runs, failed ones too."""
        x = space.filled(self._points(space.levels))
        self._require_inputs(np.isnan(x), "the table")
        return x

    def _require_inputs(self, is_missing: np.ndarray, origin: object) -> None:
        """Refuse the first run that lacks an input, by a mask `(rows, n)`."""
        if is_missing.any():
            row, j = np.argwhere(is_missing)[0]
            raise InputError(f"Run {run_label(self.run_numbers()[row])} of {origin} has no value for {self.names[j]}.")

    def outputs(self) -> list[str]:
        """The columns that hold numbers or curves, and are neither inputs nor gradients."""
        others = [name for name in self.columns if name not in (*self.names, self.fidelity, SECONDS)]
        gradients = {gradient_column(output, name) for output in others for name in self.names}
        return [name for name in others if name not in gradients and self.has([name]).any()]

    def curves(self) -> list[str]:
        return [name for name in self.outputs() if any(map(is_curve, self._cells(name)))]

    def has(self, outputs: Sequence[str]) -> np.ndarray:
        """`(rows, outputs)` whether each run has a number or a curve for each of these."""
        has_output = ~np.isnan(self.numbers(outputs))
        for j, name in enumerate(outputs):
            has_output[list(map(is_curve, self._cells(name))), j] = True
        return has_output

    def vocabulary(self) -> Vocabulary:
        """The inputs, and the outputs that any run has given."""
        outputs, with_places = self.outputs(), self.curves()
        fields = tuple(name for name in with_places if any(map(is_field, self._cells(name))))
        numbers = tuple(name for name in outputs if name not in with_places)
        return Vocabulary(self.names, numbers, tuple(name for name in with_places if name not in fields), fields)

    def output(self, name: str) -> np.ndarray | Curves | Fields:
        """`(rows,)` a column of numbers, or an expression of the columns; or a whole curve or field."""
        if name not in self.columns:
            with suppress(UnknownName):  # no run has given what it speaks of
                return on_runs(parse_number(name, self.vocabulary()), self.output, len(self.rows))
        curves_of_runs = [self._curve(row, name) for row in self.rows]
        return stacked_runs(curves_of_runs) if any(curves_of_runs) else self.numbers([name])[:, 0]

    def _curve(self, row: Row, name: str) -> Curves | None:
        curve = curve_of(row.get(name, ""), self.home)
        slopes = [curve_of(row.get(gradient_column(name, input), ""), self.home) for input in self.names]
        return curve and with_slopes(curve, slopes)

    def samples(self, targets: Sequence[str], space: Space, signs_of_success: Sequence[str]) -> Samples:
        """The runs that have any of the targets. Those with neither a target nor a sign of success count as failed."""
        x, y = self.inputs(space), {name: self.output(name) for name in targets}
        plain = [name for name in targets if isinstance(y[name], np.ndarray)]
        grad = {own: self.numbers([gradient_column(own, name) for name in self.names]) for own in plain}
        is_whole = ~np.any(x[:, list(space.integers)] % 1, axis=1)  # as those from before an input was declared so
        has_any = self.has(targets).any(axis=1) | np.any(
            [~np.isnan(cast(np.ndarray, y[name])) for name in plain], axis=0
        )
        is_good, has_failed = has_any & is_whole, ~has_any & ~self.has(signs_of_success).any(axis=1)
        return Samples(
            x[is_good],
            {name: own[is_good] for name, own in y.items()},
            {name: own[is_good] for name, own in grad.items()},
            self.names,
            notes=[self._failure_note(reason) for reason, _ in self.reasons()],
            line_word="run",
            lines=self.run_numbers()[is_good],
            integers=space.integers,
            levels=space.levels,
            failed=x[has_failed] if has_failed.any() else None,
            conditions=space.conditions,
        )

    def _failure_note(self, reason: str) -> str:
        numbers = self.run_numbers()[[row.get(FAILURE) == reason for row in self.rows]]
        return f"{FAILED_NOTE}{reason} (run{'s' * (len(numbers) > 1)} {listing(list(map(run_label, numbers)))})"

    def reasons(self) -> list[tuple[str, int]]:
        """The five commonest reasons why runs failed, with their counts."""
        return Counter(filter(None, self._cells(FAILURE))).most_common(5)

    def as_csv(self) -> bytes:
        header, stream = (*self.columns, FAILURE), io.StringIO()
        lines = [map(as_written, header), *([row.get(name, "") for name in header] for row in self.rows)]
        csv.writer(stream, lineterminator="\n").writerows(lines)
        return stream.getvalue().encode()

    def read(self, content: bytes, path: Path, known: Sequence[str] = ()) -> Self:
        """The table of the same inputs that a file holds, in any form that `read_table` takes.

        A column that is a `known` one but for its case or a unit gets that name.
        """
        if not content.strip():
            return replace(self, rows=(), home=path.parent)
        header, *lines = self._as_written_here(content, path) or _as_any_table(content, path)
        header = [name[1:] if as_written(name[1:]) == name else name.strip() for name in header]
        spellings = {bare(name): name for name in known if name not in header}
        header = [name if name in known else spellings.get(bare(name), name) for name in header]
        if not set(self.names) <= set(header) or len(set(header)) < len(header):
            raise InputError(
                f"{path} must have one column for each of {listing(self.names)}, but has {listing(header)}."
            )
        rows = tuple(dict(zip(header, cells, strict=True)) for cells in lines)
        table = replace(self, columns=tuple(name for name in header if name != FAILURE), rows=rows, home=path.parent)
        table._require_inputs(np.isnan(table._points()) & ~np.isin(self.names, self.optional), path)
        return table

    def _as_written_here(self, content: bytes, path: Path) -> list[list[str]] | None:
        """The cells, if the file is plain CSV with plain numbers. Then they stay as they are to the letter."""
        try:
            text = content.decode("utf-8-sig")
            header, *lines = (
                cells for cells in csv.reader(io.StringIO(text, newline="")) if any(map(str.strip, cells))
            )
        except (ValueError, csv.Error):
            return None
        is_cut_off = bool(lines) and len(lines[-1]) < len(header) and not text.endswith("\n")
        whole = lines[:-1] if is_cut_off else lines
        if len(header) < 2 or any(len(cells) != len(header) for cells in whole):
            return None
        if any(is_number(cell) and np.isnan(number_in(cell)) for cells in whole for cell in cells):
            return None
        if is_cut_off:
            warn(f"The last line of {path} was cut off, and goes: {lines[-1]}.")
        return [header, *whole]

    def numbers(self, columns: Sequence[str]) -> np.ndarray:
        """`(rows, columns)` the numbers in these columns, with NaN for any other cell."""
        numbers = [[number_in(row.get(name, "")) for name in columns] for row in self.rows]
        return np.array(numbers).reshape(len(self.rows), len(columns))

    def _cells(self, column: str) -> list[str]:
        return [row.get(column, "") for row in self.rows]

    def _points(self, levels: Levels = ()) -> np.ndarray:
        """`(rows, n)` the inputs, with NaN for an empty cell. By default the codes are those of the table's labels."""
        x = self.numbers(self.names)
        for name in self.categories:
            j, cells = self.names.index(name), self._cells(name)
            x[:, j] = encoded(cells, levels[j] if levels else labels_in(cells), name)
        return x


def same_runs(known: np.ndarray, others: np.ndarray, is_exact: np.ndarray) -> np.ndarray:
    """For each of the others, the known run that it is but for rounding, or -1. No known run is found twice."""
    known, others = np.nan_to_num(known), np.nan_to_num(others)
    found = np.full(len(others), -1)
    widths = np.ptp(known, axis=0) if len(known) else 0
    tolerance = (OF_SIZE * np.abs(others) + OF_RANGE * widths) * ~is_exact
    with np.errstate(over="ignore"):
        gaps = np.max(np.abs(others[:, None] - known) / (tolerance[:, None] + TINY), axis=2)
    for other, own in zip(*np.unravel_index(np.argsort(gaps, axis=None), gaps.shape), strict=True):
        if gaps[other, own] > 1:
            break
        if found[other] < 0 and own not in found:
            found[other] = own
    return found


def _as_any_table(content: bytes, path: Path) -> list[list[str]]:
    try:
        table = load_table(io.BytesIO(content))
    except InputError as error:
        raise InputError(f"{path} cannot be read, so no runs can be added to it. {error}") from None
    if table.names is None:
        raise InputError(f"{path} must be a table whose first line names the columns.")

    def cells(j: int) -> list[str]:
        pairs = zip(table.typed(j), table.values[:, j].tolist(), strict=True)
        return [text if np.isnan(value) or number_in(text) == value else repr(value) for text, value in pairs]

    named = [j for j, name in enumerate(table.names) if name or any(table.typed(j))]
    return [table.labels_of(named), *map(list, zip(*map(cells, named), strict=True))]


def number_in(cell: str) -> float:
    try:
        return number if np.isfinite(number := float(cell)) else np.nan
    except ValueError:
        return np.nan
