"""A CSV file that runs are added to one at a time, so that a kill loses none that has finished."""

import csv
import io
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from jnll.data.arrays import listing
from jnll.data.categories import Levels, as_codes
from jnll.data.samples import Samples
from jnll.errors import InputError, JnllWarning
from jnll.io.files import read_bytes, require_writable, write_atomically
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.text_out import as_written

FAILURE = "failure"  # the last column: why a run failed. A line that lacks it was cut off.


def gradient_column(output: str, input: str) -> str:
    return f"d{output}/d{input}"


class RunLog:
    """Without a path, the runs are kept in memory only."""

    def __init__(self, path: str | os.PathLike | None, names: Sequence[str], levels: Levels) -> None:
        self.path, self.names, self.levels = None if path is None else Path(path), tuple(names), levels
        self.columns: list[str] = [*names, FAILURE]
        self.rows: list[dict[str, str]] = []
        self._appendable = False
        if self.path is not None:
            require_writable(self.path)
            if self.path.exists() and self.path.stat().st_size:
                self._read(self.path)

    def add(self, row: Mapping[str, str]) -> None:
        """A row with new columns has the whole file written again, in one step."""
        new = [name for name in row if name not in self.columns]
        self.columns = [*(name for name in self.columns if name != FAILURE), *new, FAILURE]
        self.rows.append(dict(row))
        if self.path is None:
            return
        if new or not self._appendable:
            write_atomically(self.path, _lines([map(as_written, self.columns), *map(self._cells, self.rows)]))
            self._appendable = True
            return
        with self.path.open("ab") as file:
            file.write(_lines([self._cells(row)]))
            file.flush()
            os.fsync(file.fileno())

    def snapshot(self) -> "RunLog":
        """A copy in memory, which later runs leave as it is."""
        copy = RunLog(None, self.names, self.levels)
        copy.columns, copy.rows = list(self.columns), list(self.rows)
        return copy

    def inputs(self) -> np.ndarray:
        """`(rows, n)` of all runs, failed ones too."""
        cells = np.array([[row.get(name, "") for name in self.names] for row in self.rows], object)
        x = as_codes(cells.reshape(-1, len(self.names)), self.names, self.levels or ((),) * len(self.names))
        return x.reshape(-1, len(self.names))

    def outputs(self) -> list[str]:
        """The other columns that hold numbers, but for gradients."""
        others = [name for name in self.columns if name not in (*self.names, FAILURE)]
        gradients = {gradient_column(output, name) for output in others for name in self.names}
        return [name for name in others if name not in gradients and not np.isnan(self._numbers([name])).all()]

    def samples(self, targets: Sequence[str], integers: Sequence[int]) -> Samples:
        """The runs that have any of these outputs. The others count as failed."""
        x, y = self.inputs(), self._numbers(targets)
        grad = np.stack([self._numbers([gradient_column(own, name) for name in self.names]) for own in targets], axis=1)
        good = ~np.isnan(y).all(axis=1)
        return Samples(
            x[good],
            y[good],
            None if np.isnan(grad).all() else grad[good],
            self.names,
            targets,
            lines=None if self.path is None else 2 + np.flatnonzero(good),
            integers=integers,
            levels=self.levels,
            failed=None if good.all() else x[~good],
        )

    def _numbers(self, columns: Sequence[str]) -> np.ndarray:
        numbers = [[_number(row.get(name, "")) for name in columns] for row in self.rows]
        return np.array(numbers).reshape(-1, len(columns))

    def _cells(self, row: Mapping[str, str]) -> list[str]:
        return [row.get(name, "") for name in self.columns]

    def _read(self, path: Path) -> None:
        try:
            text = read_bytes(path, MOST_BYTES).decode("utf-8-sig")
            header, *lines = filter(None, csv.reader(io.StringIO(text, newline="")))
        except (ValueError, csv.Error):
            raise InputError(f"{path} is not a CSV file in UTF-8, so no runs can be added to it.") from None
        header = [name[1:] if as_written(name[1:]) == name else name.strip() for name in header]
        if not set(self.names) <= set(header) or len(set(header)) < len(header):
            raise InputError(
                f"{path} must have one column for each of {listing(self.names)}, but has {listing(header)}."
            )
        if lines and len(lines[-1]) < len(header) and not text.endswith("\n"):
            warnings.warn(f"The last line of {path} was cut off, and goes: {lines.pop()}.", JnllWarning, stacklevel=4)
        for number, cells in enumerate(lines, 2):
            if len(cells) != len(header):
                raise InputError(f"Line {number} of {path} has {len(cells)} cells, and its header {len(header)}.")
        self.columns, self.rows = header, [dict(zip(header, cells, strict=True)) for cells in lines]
        self.columns += [FAILURE] * (FAILURE not in header)


def _number(cell: str) -> float:
    try:
        return number if np.isfinite(number := float(cell)) else np.nan
    except ValueError:
        return np.nan


def _lines(rows: Sequence) -> bytes:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode()
