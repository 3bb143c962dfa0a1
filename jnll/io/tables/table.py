"""A table of numbers with named columns, whatever it was read from."""

import math
import re
from array import array
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from typing import Any

import numpy as np

from jnll.data.arrays import listing
from jnll.data.names import unit_of
from jnll.errors import InputError
from jnll.io.tables.column_names import pick
from jnll.io.tables.delimited import Row
from jnll.io.tables.header import Layout, are_column_numbers, find_layout, is_failed_run
from jnll.io.tables.limits import require_within_limits
from jnll.io.tables.numbers import Style, find_style, is_number

SAMPLE_ROWS, SAMPLE_CELLS = 300, 20_000
UNSTORED = "It is a formula with no stored value: open the file in a spreadsheet and save it again"
_SUMMARY = re.compile(r"(totals?|sum|mean|average|median|std(ev)?|min(imum)?|max(imum)?)\s*:?", re.IGNORECASE)


@dataclass(frozen=True)
class Table:
    names: list[str] | None
    values: np.ndarray  # (rows, columns), NaN where a cell is missing or text
    is_text: np.ndarray  # (rows, columns)
    lines: np.ndarray  # where each row stands in the file
    notes: list[str] = field(default_factory=list)
    unreadable: dict[int, tuple[int, str]] = field(default_factory=dict)  # column -> its first text: line, cell
    short_rows: dict[int, int] = field(default_factory=dict)  # line -> cells
    place: str = "line"
    aliases: Sequence[str] = ()  # the names as written, where a legend gave better ones
    cells: Callable[[int], Iterable[str]] | None = None  # a column as typed, which is read again only if wanted
    skipped: Sequence[int] = ()  # comment lines that could be runs
    closing: Sequence[str] = ()  # the lines of text or totals after the last row
    units: Sequence[str] = ()  # from a line of their own below the names
    has_index: bool = False  # the columns have no names, but the first is known to number the rows

    @property
    def width(self) -> int:
        """The number of columns."""
        return self.values.shape[1]

    @property
    def labels(self) -> list[str]:
        """Each column's name, or its position."""
        names = self.names or [""] * self.width
        return [name or f"column {j + 1}" for j, name in enumerate(names)]

    def labels_of(self, columns: Iterable[int]) -> list[str]:
        labels = self.labels
        return [labels[j] for j in columns]

    def columns(self, wanted: Any, flag: str) -> list[int]:
        """Those that a setting means by names, patterns or positions. An error names the setting by its `flag`."""
        return pick(wanted, self.labels, flag, self.aliases)[0]

    def where(self, rows: Any) -> str:
        """The place in the file of one row or several, for a message: `line 7`, or `row 2, 5`."""
        return f"{self.place} {listing(np.ravel(self.lines[rows]).tolist())}"

    def typed(self, column: int, most: int | None = None) -> list[str]:
        """The column's cells as text."""
        if self.cells is None:
            return ["" if math.isnan(value) else f"{value:.15g}" for value in self.values[:most, column]]
        return [cell.strip() for cell in islice(self.cells(column), most)]

    def unit(self, column: int) -> str:
        """From the column's name, or from a line of units; or else empty."""
        return unit_of(self.labels[column]) or "".join(self.units[column : column + 1]).strip("[]()- ")

    def at_rows(self, rows: np.ndarray) -> "Table":
        return replace(
            self,
            values=self.values[rows],
            lines=self.lines[rows],
            is_text=self.is_text[rows],
            cells=lambda column: np.array(self.typed(column))[rows].tolist(),
        )

    def is_text_column(self, column: int) -> bool:
        return bool(self.is_text[:, column].sum() > 9 * np.sum(~np.isnan(self.values[:, column])))

    def failures(
        self, required: Sequence[int], optional: Sequence[int] = (), among: Any = True
    ) -> tuple[np.ndarray, str]:
        """Which rows lack a number that they need, and what is wrong with the first of them."""
        columns = [*required, *optional]
        texts = self.is_text[:, columns]
        values = self.values[:, columns]
        bad = texts | np.isinf(values) | (np.isnan(values) & (np.arange(len(columns)) < len(required)))
        failed = (bad.any(axis=1) | np.isin(self.lines, list(self.short_rows))) & among
        if not failed.any():
            return failed, ""
        row = int(failed.argmax())
        line, index = int(self.lines[row]), int(bad[row].argmax())
        label = self.labels[columns[index]]
        if line in self.short_rows:
            cause = f"has only {self.short_rows[line]} of {self.width} cells"
        elif texts[row, index]:
            cell = self.typed(columns[index], row + 1)[row]
            advice = " (if it is one, set the decimal mark with --decimal)" if is_number(cell) else ""
            advice = f". {UNSTORED}" if cell.startswith("=") else advice
            cause = f"has {cell[:40]!r} for {label}, which is not a number{advice}"
        else:
            cause = f"has no finite number for {label}"
        return failed, f"{self.where(row).capitalize()} {cause}."


def table_of(read: Callable[[], Iterator[Row]], spaced: bool, header: bool | None, decimal: str | None) -> Table:
    """Read rows of text cells in one pass, keeping eight bytes a cell."""
    rows = read()
    first = _first_rows(rows)
    layout = find_layout(first, spaced, header)
    width, notes = layout.width, list(layout.notes)
    skipped = [row.line for row in first[: layout.start] if _could_be_run(row, layout)]
    sample = ((row.line, cell) for row in first[layout.start :] if not row.comment for cell in row.cells)
    style = find_style(sample, decimal)
    notes += ["The decimal mark is a comma."] * (style.decimal == ",")

    values, lines, texts = array("d"), array("q"), array("q")
    unreadable: dict[int, tuple[int, str]] = {}
    short_rows: dict[int, int] = {}
    remarks: list[Row] = []  # the rows since the last run that are no runs
    for row in chain(first[layout.start :], rows):
        line, cells = row.line, row.cells
        if row.comment:
            skipped += [line] * _could_be_run(row, layout)
            continue
        if any(cells[width:]):
            raise InputError(f"Line {line} has {len(cells)} cells, but the table has {width} columns.")
        numbers = _numbers(cells[:width], style)
        is_remark = False
        if None in numbers:
            if cells[:width] == layout.names:  # files joined end to end
                continue
            is_remark = not any(map(is_number, cells))
            is_remark |= numbers[0] is None and 0 not in unreadable and 2 * numbers.count(None) >= len(numbers)
            is_remark = is_remark and not is_failed_run(row, layout.numeric, spaced)
            is_remark |= bool(_SUMMARY.fullmatch(cells[0]))
            for j in (j for j, number in enumerate(numbers) if number is None):
                texts.append(len(values) + j)
                unreadable.setdefault(j, (line, cells[j]))
                numbers[j] = math.nan
        remarks = [*remarks[-20:], row] if is_remark else []
        if len(cells) < width:
            short_rows[line] = len(cells)
        values.extend(numbers + [math.nan] * (width - len(numbers)))  # type: ignore[arg-type]
        lines.append(line)
        if len(lines) % 1000 == 0:
            require_within_limits(len(lines), width)

    is_text = np.zeros(len(values), bool)
    is_text[np.asarray(texts, int)] = True
    kept = len(lines) - len(remarks)
    if kept == 0:
        raise InputError("The table has no rows of numbers.")
    if remarks:
        notes.append(f"Skipped the closing text or totals from line {remarks[0].line}.")
    names, aliases = layout.names, []
    if names and sum(name in layout.legend for name in names) > 1:
        notes.append("A legend above them says what the names stand for.")
        names, aliases = [layout.legend.get(name, name) for name in names], names

    def typed(column: int) -> Iterator[str]:
        wanted = set(lines[:kept])
        return ("".join(row.cells[column : column + 1]) for row in read() if row.line in wanted)

    return Table(
        names,
        np.asarray(values).reshape(-1, width)[:kept],
        is_text.reshape(-1, width)[:kept],
        np.asarray(lines)[:kept],
        notes,
        unreadable,
        short_rows,
        aliases=aliases,
        cells=typed,
        skipped=skipped,
        closing=[" ".join(row.cells).strip() for row in remarks],
        units=layout.units,
        has_index=layout.has_index,
    )


def _could_be_run(row: Row, layout: Layout) -> bool:
    """Whether a comment has numbers where the runs have them. A line that counts the columns is none."""
    if not row.comment or not 1 < layout.width <= len(row.cells) <= layout.width + 1:
        return False
    has_numbers = any(layout.numeric) and all(is_number(row.cells[j]) for j in layout.numeric if j)
    return has_numbers and not are_column_numbers(row.cells)


def _first_rows(rows: Iterable[Row]) -> list[Row]:
    first: list[Row] = []
    count = cells = 0
    for row in rows:
        require_within_limits(columns=len(row.cells))
        if row.comment and len(first) > 50 and first[-1].comment and first[-20].comment and not count:
            del first[-20]  # only the last comments can hold the names
        first.append(row)
        if not row.comment:
            count, cells = count + 1, cells + len(row.cells)
        if count >= SAMPLE_ROWS or (cells > SAMPLE_CELLS and count > 10):
            break
    return first


def _numbers(cells: list[str], style: Style) -> list[float | None]:
    joined = "".join(cells)
    if "_" not in joined and (style.decimal == "." or "." not in joined):  # Python reads 1_2 as twelve
        try:
            return list(map(float, cells if style.decimal == "." else [cell.replace(",", ".") for cell in cells]))
        except ValueError:
            pass
    return [style.parse(cell) for cell in cells]
