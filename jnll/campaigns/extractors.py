"""How one number, curve or field is taken from what a solver has left in its folder."""

import json
import math
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from operator import itemgetter
from pathlib import Path

import numpy as np
import regex

from jnll.campaigns.folders import RunFolder
from jnll.campaigns.supervisor import ENDED, LOGS
from jnll.data.curves import Curves
from jnll.data.fields.runs import Fields
from jnll.data.names import fold
from jnll.errors import InputError
from jnll.io.curve_cells import CurveText, FieldText
from jnll.io.fields.reading import fields_in, is_mesh_file
from jnll.io.files import read_bytes
from jnll.io.tables.column_names import pick
from jnll.io.tables.curves import curve_in
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.tables.numbers import Style
from jnll.io.tables.reading import load_table
from jnll.io.tables.table import Table

WAYS = ("column", "json", "pattern", "formula", "field")
ROWS: dict[str, Callable[[list[float]], float]] = {
    "first": itemgetter(0),
    "last": itemgetter(-1),
    "min": min,
    "max": max,
    "sum": math.fsum,
}
SECONDS, SECONDS_PER_BYTE = 5.0, 1e-6  # that a pattern may take

_HARMLESS = regex.compile(
    r"\W*(end|done|converged|finished|complete|normal|success|elapsed|total|sum|mean|average|median|std|min|max)",
    regex.IGNORECASE,
)
_GOES_ON = regex.compile(r"\*|[eEdD][-+]?(\d|\Z)")  # as after the start of a number
_NO_NUMBER = r"(?:\r?$|[-+]?(?i:nan|inf)|[-+.\d]*\*|[-+.\deEdD]+\Z)"


@dataclass(frozen=True)
class Extractor:
    """Where in a run's folder one output stands. Its fields are stored with a study, in this order."""

    way: str  # one of WAYS
    what: str
    file: str = LOGS[0]
    row: str = "last"  # which of a column's numbers, or of a pattern's matches: one of ROWS, or as "2" or "2 of 3"
    axis: str | None = None  # the column along which the whole column is a curve

    @property
    def is_number(self) -> bool:
        """Whether the output is neither a curve nor a field."""
        return self.axis is None and self.way != "field"

    def cell(self, folder: RunFolder) -> str:
        """An output that is no formula, as a cell of the table."""
        if self.way == "field":
            return FieldText.of_field(self._field(folder))
        if self.axis is not None:
            return CurveText.of(self._curve(folder, self.axis), self.axis, self.what)
        return repr(self(folder))

    def may_repeat(self, other: "Extractor") -> bool:
        """Whether both may take one number of a file. The last row may be any that has a number."""
        places = {
            (one.way, Path(one.file), fold(one.what) if one.way == "column" else one.what) for one in (self, other)
        }
        rows = {one.row.replace("first", "1").partition(" ")[0] for one in (self, other)}
        is_one_row = len(rows) == 1 or ("last" in rows and not {self.row, other.row} <= ROWS.keys())
        return self.way != "formula" and len(places) == 1 and is_one_row

    def _field(self, folder: RunFolder) -> Fields:
        if not folder.was_written(self.file) and not self.file.endswith(".foam"):  # which only marks a case's folder
            raise InputError(f"the solver wrote no {self.file}")
        path = folder.path / self.file
        try:
            (field,) = fields_in(path if is_mesh_file(path) else load_table(path), self.what)[0].values()
        except InputError as error:
            raise InputError(f"in {self.file}, {str(error)[0].lower()}{str(error)[1:].rstrip('.')}") from None
        if np.isnan(field.grid(0)).all():
            raise InputError(f"{self.file} has no number for it")
        return field

    def _curve(self, folder: RunFolder, axis: str) -> Curves:
        """Of several lines at one place, as a solver writes at a breakpoint, the last counts."""
        table, j = whole_column(folder, self.file, self.what)
        along = pick(axis, table.labels, "axis", table.aliases)[0][0]
        failed, cause = table.failures([along, j])
        if failed.any():
            raise InputError(f"in {self.file}, {cause[0].lower()}{cause[1:-1]}")
        curve = curve_in(table, along, j, np.flatnonzero(np.diff(table.values[:, along], append=np.inf)))
        if curve is None:
            raise InputError(f"{self.file} has only one place")
        return curve

    def __call__(self, folder: RunFolder) -> float:
        """The output as a finite number."""
        read = {"column": self._column, "json": self._json, "pattern": self._matches}[self.way]
        number = self._chosen(read(folder))
        if not math.isfinite(number):
            raise InputError(f"it is {number}" if math.isinf(number) else "it is not a number")
        return number

    def _chosen(self, numbers: list[float]) -> float:
        if self.row in ROWS:
            is_used_whole = self.row not in ("first", "last")
            return math.nan if is_used_whole and any(map(math.isnan, numbers)) else ROWS[self.row](numbers)
        row, *count = map(int, self.row.split(" of "))
        if row > len(numbers) or count not in ([], [len(numbers)]):
            raise InputError(f"it is row {self.row}, but {self.file} has {len(numbers)}")
        return numbers[row - 1]

    def _column(self, folder: RunFolder) -> list[float]:
        table, j = whole_column(folder, self.file, self.what, needs_end=self.row != "first")
        return table.values[:, j].tolist()

    def _json(self, folder: RunFolder) -> list[float]:
        """By keys and indices, joined with dots."""
        content = written(folder, self.file)
        try:
            found = json.loads(content)
            for key in [self.what] if isinstance(found, dict) and self.what in found else self.what.split("."):
                found = found[int(key) if isinstance(found, list) else key]
            cells = found if isinstance(found, list) and found else [found]
            return [math.nan if isinstance(cell, bool) else float(cell) for cell in cells]
        except json.JSONDecodeError as error:
            raise InputError(f"{self.file} is not JSON: {error}") from None
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{self.file} has no number at {self.what!r}") from None

    def _matches(self, folder: RunFolder) -> list[float]:
        """With NaN for each place where the words before the number stand without one."""
        text = written(folder, self.file).decode(errors="replace")
        found = _search(self.what, text)
        if not found:
            raise InputError(f"nothing in {self.file} matches its pattern")
        if self.row != "first" and found[-1].end(1) == len(text):
            _require_whole(folder, self.file, [match[1] for match in found[-2:]])
        numbers = {match.start(): _number_in(match, like=found[0]) for match in found}
        if prefix := _prefix_of(self.what):
            starts = [match.start() for match in _search(rf"(?:{prefix})[ \t]*+{_NO_NUMBER}", text)]
            numbers = {start: math.nan for start in starts if start > found[0].start()} | numbers
        return [numbers[start] for start in sorted(numbers)]


def written(folder: RunFolder, file: str) -> bytes:
    if not folder.was_written(file):
        raise InputError(f"the solver wrote no {file}")
    return read_bytes(folder.path / file, MOST_BYTES)


def whole_column(folder: RunFolder, file: str, name: str, needs_end: bool = True) -> tuple[Table, int]:
    """A table that the solver wrote, and the index of one column. It must not break off."""
    content, table = written(folder, file), load_table(folder.path / file)
    columns = pick(name, table.labels, "column", table.aliases)[0]
    if len(columns) != 1:
        raise InputError(f"{name!r} matches {len(columns)} columns of {file}")
    if needs_end:
        if complaints := [line for line in table.closing if not _HARMLESS.match(line)]:
            raise InputError(f"{file} ends with {complaints[0][:40]!r}")
        if table.lines[-1] in table.short_rows:
            raise InputError(f"the last line of {file} is cut short")
        if table.place == "line" and not content[-1:].isspace() and not table.closing:
            last = table.typed(table.values.shape[1] - 1)[-2:]
            if last[-1] and content.endswith(last[-1].encode()):
                _require_whole(folder, file, last)
    return table, columns[0]


def _require_whole(folder: RunFolder, file: str, last_cells: list[str]) -> None:
    """Refuse a last number that no line end follows, unless the solver's other runs show that to be its habit."""
    others = {path.parent for path in folder.path.parent.glob(f"run-*/{ENDED}")} - {folder.path}
    paths = [other / file for other in sorted(others)[-20:] if (other / file).is_file()]
    ends_lines = [last_byte(path).isspace() for path in paths]
    digits = [min(len(cell.partition(".")[2]), 12) for cell in last_cells]  # 12 decimals are as good as all
    if 2 * sum(ends_lines) > len(paths) or (digits[-1] < digits[0] and (len(paths) < 2 or any(ends_lines))):
        raise InputError(f"{file} breaks off at {last_cells[-1]}")


def last_byte(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 1, 0))
        return file.read()


def _search(pattern: str, text: str) -> list[regex.Match]:
    """All matches of the pattern, within a limit on this thread's processor time.

    The time-out of `regex` counts that of all threads, such as a fit's. So it is raised until this one has had its due.
    """
    seconds = timeout = SECONDS + SECONDS_PER_BYTE * len(text)
    spent = 0.0
    while spent < seconds:
        start, timeout = time.thread_time(), 1.5 * timeout
        with suppress(TimeoutError):
            return list(regex.finditer(pattern, text, regex.MULTILINE, concurrent=True, timeout=timeout))
        spent = time.thread_time() - start
    raise InputError(f"its pattern took over {seconds:.0f} s. Avoid a repeat within a repeat")


def _number_in(match: regex.Match, like: regex.Match) -> float:
    """NaN if the match holds only the start of a number, or has had to go on to the next line for one."""

    def crosses_lines(one: regex.Match) -> bool:
        return "\n" in one.string[one.start() : one.start(1)]

    number = Style(".").parse(match[1] or "")
    is_partial = match.end(1) == match.end() and _GOES_ON.match(match.string, match.end())
    return math.nan if number is None or is_partial or crosses_lines(match) > crosses_lines(like) else number


def _prefix_of(pattern: str) -> str | None:
    """The pattern before its group, without closing blanks, if that holds a word and stays on one line."""
    for opening in regex.finditer(r"(?<!\\)\((?!\?[:=!a-z]|\?<[=!])", pattern):
        prefix = regex.sub(r"(?:(?: |\\[st])[*+?]?)+$", "", pattern[: opening.start()])
        try:
            regex.compile(prefix)
        except regex.error:
            continue
        is_plain = not regex.search(r"\\n|\.[*+]", prefix)
        return prefix if is_plain and regex.search(r"\p{L}", regex.sub(r"\\.|\[.*?\]|\(\?\w+\)", "", prefix)) else None
    return None
