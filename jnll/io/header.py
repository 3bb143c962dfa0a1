"""Finding where the numbers start, and which line above them names the columns."""

import re
from collections import Counter
from typing import NamedTuple

from jnll.errors import InputError
from jnll.io.delimited import Row
from jnll.io.numbers import is_missing, is_number

_UNIT = re.compile(
    r"[\[(].*[\])]|-*|1|(?![d∂].+/[d∂]).*[/^°%²³·*].*|[µμmckMGn]?(m|s|g|N|Pa|K|J|W|V|A|Hz|Ω|mol|bar|rad)[23]?"
    r"|deg\w*|[Oo]hms?|rpm|psi|ft|in|lb[fs]?|h|min|sec|days?|Nm|units?|none|n/a"
)


class Layout(NamedTuple):
    start: int  # the first row of numbers
    width: int
    names: list[str] | None
    notes: list[str]


def find_layout(rows: list[Row], spaced: bool, header: bool | None) -> Layout:
    """From the first rows of a table. `spaced` says that blanks separate the cells."""
    numeric = [[is_number(cell) for cell in row.cells] for row in rows]
    body = [i for i, row in enumerate(rows) if any(numeric[i]) and not row.comment]
    if not body:
        raise InputError("The table has no rows of numbers.")
    usual = Counter(len(rows[i].cells) for i in reversed(body)).most_common(1)[0][0]
    body = [i for i in body if len(rows[i].cells) == usual]
    width = max(_filled_width(rows[i].cells) for i in body)
    columns = [j for j in range(width) if 2 * sum(numeric[i][j] for i in body) >= len(body)]
    start = next((i for i, row in enumerate(rows) if _holds_data(row, columns, width)), body[0])

    if header is False:
        return Layout(start, width, None, [])
    if _counts_columns(rows[start], rows[start + 1 :], header):
        return Layout(start + 1, width, None, [f"Line {rows[start].line} only counts the columns."])
    above = [row._replace(cells=_names(row.cells, spaced, width)) for row in rows[:start]]
    chosen = _header_row([row for row in above if _could_name(row.cells, columns, width, usual)], spaced)
    if chosen is not None:
        skipped = [str(row.line) for row in above if row is not chosen and not row.comment]
        note = f"The names come from line {chosen.line}" + (
            f"; skipped line {', '.join(skipped[:9])}." if skipped else "."
        )
        width = max(width, _filled_width(chosen.cells))
        return Layout(start, width, (chosen.cells + [""] * width)[:width], [note])
    if header:
        return Layout(start + 1, width, (_names(rows[start].cells, False, width) + [""] * width)[:width], [])
    for row in above:
        count = sum(map(bool, row.cells))
        if not row.comment and count > 1 and (abs(count - width) <= 1 or (not spaced and 2 * count > width)):
            raise InputError(
                f"Line {row.line} has {count} names, but the rows have {width} cells. "
                "Mend it, or ignore it with --no-header."
            )
    return Layout(start, width, None, ["No line names the columns."])


def _filled_width(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell.strip()), default=0)


def _holds_data(row: Row, columns: list[int], width: int) -> bool:
    """A failed run counts, so that it gets reported. A row of units, which may hold - or 1, does not."""
    cells = [row.cells[j].strip() for j in columns if j < len(row.cells)]
    if row.comment or ("-" in cells and set(cells) <= {"", "-", "1"}):
        return False
    numbers = sum(is_number(cell) for cell in cells)
    texts = sum(not is_number(cell) and not is_missing(cell) for cell in cells)
    if texts:
        return len(row.cells) >= width and sum(is_number(cell) and cell != "1" for cell in cells) > texts
    return numbers > 0 or any(cell.strip("-") for cell in cells)


def _counts_columns(row: Row, below: list[Row], header: bool | None) -> bool:
    cells = [cell.strip() for cell in row.cells if cell.strip()]
    if len(cells) < 3 or cells not in ([str(first + i) for i in range(len(cells))] for first in (0, 1)):
        return False
    if header or not row.cells[0].strip() or any(re.search(r"\d[.,eE]", cell) for row in below for cell in row.cells):
        return True
    raise InputError(f"Line {row.line} may count the columns or be a run. Say which with --header or --no-header.")


def _names(cells: list[str], spaced: bool, width: int) -> list[str]:
    names = [" ".join(cell.split()) for cell in cells]
    if spaced and len(names) > width:  # a unit after a blank belongs to the name before it
        joined: list[str] = []
        for name in names:
            joined += [f"{joined.pop()} {name}"] if joined and name[:1] in "[(" else [name]
        return joined
    return names


def _could_name(names: list[str], columns: list[int], width: int, usual: int) -> bool:
    fits = width <= _filled_width(names) <= usual
    return fits and all(names[j] for j in columns if j > 0)


def _header_row(candidates: list[Row], spaced: bool) -> Row | None:
    """The lowest one that is not a row of units."""

    def is_units(row: Row) -> bool:
        return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in row.cells if cell) >= sum(map(bool, row.cells))

    if not spaced:  # no title has a delimiter in every column, so the upper of two such rows is the header
        plain = [row for row in candidates if not row.comment]
        distinct = [row for row in plain if len(set(filter(None, row.cells))) == sum(map(bool, row.cells))]
        if len(plain) > 1 and plain[-2] in distinct and plain[-2].line + 1 == plain[-1].line:
            return plain[-2]
        candidates = plain if plain and not is_units(plain[-1]) else candidates
    named = [row for row in candidates if not is_units(row)]
    return named[-1] if named else candidates[0] if candidates else None
