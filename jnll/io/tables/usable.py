"""The columns that can have a role at all: no text, nothing empty, and no run numbers."""

import re
from collections.abc import Sequence

import numpy as np

from jnll.data.names import key
from jnll.errors import InputError
from jnll.io.tables.evidence import matters
from jnll.io.tables.table import UNSTORED, Table

_THINGS = "run|case|sample|row|sim|simulation|job|trial|iter|iteration|eval|evaluation|design|designpoint|point|exp"
_INDEX = re.compile(r"|unnamed\d+|(index)?level\d+|index")
_COUNTER = re.compile(rf"{_INDEX.pattern}|(inner|outer|time)iter|({_THINGS})?(id|index|idx|no|nr|num|number)?")
_NUMBER_WITH_UNIT = re.compile(r"[$€£(]? ?[+-]?\d[\d,.]*[.,]\d+ ?[^\d\s.,/:-]{0,6}")


def usable_columns(table: Table, strict: bool = False, exempt: Sequence[int] = ()) -> list[int]:
    """The columns of numbers that do not just count the runs.

    `strict` refuses text that was likely meant as numbers, unless its column is `exempt`.
    """
    usable: list[int] = []
    for j, values in enumerate(table.values.T):
        known = values[np.isfinite(values)]
        if table.is_text_column(j):
            if strict and j not in exempt:
                _require_plain_text(table, j)
        elif len(known) and not is_named_counter(table, j) and (usable or not _counts_rows(known)):
            usable.append(j)
    return usable


def is_named_counter(table: Table, column: int, names: re.Pattern = _COUNTER) -> bool:
    values = table.values[:, column]
    named = (table.has_index and column == 0) if table.names is None else names.fullmatch(key(table.names[column]))
    return bool(named and np.all(values[np.isfinite(values)] % 1 == 0))


def is_index(table: Table, column: int) -> bool:
    """Whether the column only numbers the rows, as a data frame's index does. It is then neither a run nor an axis."""
    return is_named_counter(table, column, _INDEX) and bool(np.all(np.diff(table.values[:, column]) != 0))


def looks_like_ids(values: np.ndarray) -> bool:
    """Whole numbers, all different, that rise or leave few gaps."""
    values = values[np.isfinite(values)]
    distinct = len(values) > 1 and np.all(values % 1 == 0) and len(np.unique(values)) == len(values)
    return bool(distinct and (np.all(np.diff(values) > 0) or np.ptp(values) < 4 * len(values)))


def require_no_ids(table: Table, columns: list[int], output: int) -> None:
    """Ask about a first column that may only number the runs, unless the output depends on it."""
    first, *others = (j for j in columns if j != output)
    values = table.values
    if (
        others
        and looks_like_ids(values[:, first])
        and matters(values[:, first], values[:, output], values[:, others]) is False
    ):
        raise InputError(
            f"Is {table.labels[first]} an input, or does it number the runs? List the inputs with --inputs."
        )


def _counts_rows(values: np.ndarray) -> bool:
    """Whether they count up from 0 or 1. Few must be in order too, since a few levels are often shuffled."""
    counts = np.sort(values) if len(values) > 7 else values
    return len(counts) > 2 and counts[0] in (0, 1) and all(np.diff(counts) == 1)


def _require_plain_text(table: Table, column: int) -> None:
    line, cell = table.unreadable[column]
    found = f"{table.labels[column]} holds {cell[:40]!r} on {table.place} {line}"
    if cell.startswith("="):
        raise InputError(f"{found}. {UNSTORED}, or leave the column out with --inputs.")
    if _NUMBER_WITH_UNIT.fullmatch(cell):
        raise InputError(
            f"{found}, which is not a plain number. Mend the column, set --decimal, or leave it out with --inputs."
        )
