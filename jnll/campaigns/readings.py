"""How one number is taken from what a solver has left in its folder."""

import json
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from jnll.campaigns.function_runs import Design
from jnll.campaigns.supervisor import LOGS
from jnll.campaigns.templates import value_of
from jnll.errors import InputError
from jnll.io.files import read_bytes
from jnll.io.tables.column_names import pick
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.tables.numbers import Style
from jnll.io.tables.reading import load_table

WAYS = ("column", "json", "pattern", "formula")
ROWS: dict[str, Callable[[list[float]], float]] = {
    "first": lambda values: values[0],
    "last": lambda values: values[-1],
    "min": min,
    "max": max,
    "sum": math.fsum,
}


@dataclass(frozen=True)
class Reading:
    way: str  # one of WAYS
    what: str
    file: str = LOGS[0]
    row: str = "last"  # which of a column's numbers, or of a pattern's matches

    def __call__(self, folder: Path, known: Design) -> float:
        """`known` has the inputs, and the outputs that were read before."""
        if self.way == "formula":
            number = value_of(self.what, known)
        elif not (path := folder / self.file).is_file():
            raise InputError(f"the solver wrote no {self.file}")
        else:
            numbers = {"column": self._column, "json": self._json, "pattern": self._matches}[self.way](path)
            is_used_whole = self.row not in ("first", "last")
            number = math.nan if is_used_whole and any(map(math.isnan, numbers)) else ROWS[self.row](numbers)
        if not math.isfinite(number):
            raise InputError(f"it is {number}")
        return number

    def _column(self, path: Path) -> list[float]:
        table = load_table(path)
        columns = pick(self.what, table.labels, "column", table.aliases)[0]
        if len(columns) != 1:
            raise InputError(f"{self.what!r} matches {len(columns)} columns of {self.file}")
        return table.values[:, columns[0]].tolist()

    def _json(self, path: Path) -> list[float]:
        """By keys and indices, joined with dots."""
        try:
            found = json.loads(read_bytes(path, MOST_BYTES))
            for key in [self.what] if isinstance(found, dict) and self.what in found else self.what.split("."):
                found = found[int(key) if isinstance(found, list) else key]
            return [float(number) for number in (found if isinstance(found, list) and found else [found])]
        except json.JSONDecodeError as error:
            raise InputError(f"{self.file} is not JSON: {error}") from None
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{self.file} has no number at {self.what!r}") from None

    def _matches(self, path: Path) -> list[float]:
        text = read_bytes(path, MOST_BYTES).decode(errors="replace")
        found = [match[1] or "" for match in re.finditer(self.what, text, re.MULTILINE)]
        if not found:
            raise InputError(f"nothing in {self.file} matches its pattern")
        return [math.nan if (number := Style(".").parse(cell)) is None else number for cell in found]
