"""Finding where the numbers start, and which line above them names the columns."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jnll.errors import InputError
from jnll.io.tables.brackets import component_names
from jnll.io.tables.delimited import Row, padded
from jnll.io.tables.numbers import Style, is_number, is_word

_UNIT = re.compile(
    r"[\[(].*[\])]|-*|1|(?![d∂].+/[d∂]).*[/^°%²³·*].*|[µμmckMGn]?(m|s|g|N|Pa|K|J|W|V|A|Hz|Ω|mol|bar|rad)[23]?"
    r"|deg\w*|[Oo]hms?|rpm|psi|ft|in|lb[fs]?|h|min|sec|days?|Nm|units?|none|n/a"
)
_LEGEND = re.compile(r"(?:^|[,;\t\"])\s*(\w+)\s+[-=:]\s+([^,;\t\"\r\n]+)")  # P1 - wall [mm]
_METADATA = re.compile(r"\s*\w[\w ]*(:\s|\s=\s)")  # Date: 4 March


class Layout(NamedTuple):
    start: int  # the first row of numbers
    width: int
    numeric: list[int]  # the columns that mostly hold numbers
    names: list[str] | None
    notes: list[str]
    legend: Mapping[str, str] = {}  # what the lines above say that a name stands for
    units: Sequence[str] = ()  # from a line of their own below the names
    has_index: bool = False  # the line that counts the columns passes over the first


def find_layout(rows: list[Row], spaced: bool, header: bool | None) -> Layout:
    """The layout that the first rows of a table show. `spaced` says that blanks separate the cells."""
    numeric = [list(map(is_number, row.cells)) for row in rows]
    body = [i for i, row in enumerate(rows) if any(numeric[i]) and not row.comment]
    if not body:
        raise InputError("The table has no rows of numbers.")
    usual = Counter(len(rows[i].cells) for i in reversed(body)).most_common(1)[0][0]
    body = [i for i in body if len(rows[i].cells) == usual]
    width = max(_filled_width(rows[i].cells) for i in body)
    columns = [j for j in range(width) if 2 * sum(numeric[i][j] for i in body) >= len(body)]
    start = next((i for i, row in enumerate(rows) if _holds_data(row, columns, width)), body[0])
    if header is False:
        return Layout(start, width, columns, None, [])
    typical = rows[body[-1]]
    above = [row._replace(cells=_names(row, typical, spaced, width)) for row in rows[:start]]

    def could_name(some: list[Row]) -> list[Row]:
        return [row for row in some if _could_name(row, columns, width, usual)]

    while start and is_failed_run(rows[start - 1], columns, spaced) and _has_header(could_name(above[:-1])):
        start -= 1
        above.pop()
    first, *below = rows[start:]
    chosen = _header_row(could_name(above), spaced)
    if not header and chosen is None:
        _refuse_half_header(first, below, columns, in_body=True)
    if _counts_columns(first, below, header):
        notes = [f"Line {first.line} only counts the columns."]
        return Layout(start + 1, width, columns, None, notes, has_index=not first.cells[0])
    if chosen is not None:
        if not header and not chosen.comment:
            _refuse_half_header(chosen, rows[start:], columns, in_body=False)
        skipped = [str(row.line) for row in above if row.line != chosen.line and not row.comment]
        note = f"The names come from line {chosen.line}" + (
            f"; skipped line {', '.join(skipped[:9])}." if skipped else "."
        )
        width = max(width, _filled_width(chosen.cells))
        legend = {code: name.strip() for row in above for code, name in _LEGEND.findall(row.text[:100_000])}
        units = next((row.cells for row in above if row.line > chosen.line and _is_units(row)), [])
        return Layout(start, width, columns, padded(chosen.cells, width), [note], legend, units)
    if header:
        return Layout(start + 1, width, columns, padded(_names(first, typical, False, width), width), [])
    for row in above:
        count = sum(map(bool, row.cells))
        if not row.comment and count > 1 and (abs(count - width) <= 1 or (not spaced and 2 * count > width)):
            raise InputError(
                f"Line {row.line} has {count} names, but the rows have {width} cells. "
                "Mend it, or ignore it with --no-header."
            )
    return Layout(start, width, columns, None, ["No line names the columns."])


def is_failed_run(row: Row, columns: list[int], spaced: bool) -> bool:
    """Whether a row that is mostly words is still a run: it fills the columns, with a number or one word repeated."""
    if row.comment or not columns or len(row.cells) <= columns[-1] or _is_units(row):
        return False
    cells = [row.cells[j] for j in columns]
    words = list(filter(is_word, cells))
    if any(map(is_number, cells)):
        return not spaced or len(set(words)) <= 2  # more would be a sentence
    return len(set(words)) == 1 and len(words) > 1 and 2 * len(words) > len(cells)


def are_column_numbers(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2 and so on, or 1, 2, 3."""
    return cells in ([str(first + j) for j in range(len(cells))] for first in (0, 1))


def _has_header(candidates: list[Row]) -> bool:
    return any(len(set(row.cells)) > len(row.cells) / 2 for row in candidates)


def _refuse_half_header(row: Row, below: list[Row], columns: list[int], in_body: bool) -> None:
    """Refuse names beside numbers like those below them: a file with a header was pasted beside one without."""
    cells = {j: row.cells[j] for j in columns if j < len(row.cells)}
    words = set(filter(is_word, cells.values()))

    def belongs(j: int) -> bool:
        parsed = (Style(mark).parse(run.cells[j]) for run in (row, *below) for mark in ".," if j < len(run.cells))
        own, *others = (value for value in parsed if value is not None and value == value)
        if not others:
            return False
        low, high = min(others), max(others)
        return low - 2 * (high - low) <= own <= high + 2 * (high - low)

    numbers = [j for j, cell in cells.items() if any(Style(mark).parse(cell) is not None for mark in ".,")]
    numbers = [j for j in numbers if is_number(cells[j])]
    if len(words) > 1 and numbers and (in_body or all(map(belongs, numbers))):
        raise InputError(
            f"Line {row.line} is half names and half numbers. If two files were pasted together, the rows may be "
            "shifted: give both, as jnll fit INPUTS OUTPUTS. If these are all names, add --header."
        )


def _filled_width(cells: list[str]) -> int:
    return max((j + 1 for j, cell in enumerate(cells) if cell), default=0)


def _holds_data(row: Row, columns: list[int], width: int) -> bool:
    """Whether the row is a run. A failed one counts, so that it is reported. Units, such as - or 1, do not."""
    cells = [row.cells[j] for j in columns if j < len(row.cells)]
    if row.comment or ("-" in cells and set(cells) <= {"", "-", "1"}):
        return False
    if words := sum(map(is_word, cells)):
        return len(row.cells) >= width and sum(is_number(cell) and cell != "1" for cell in cells) > words
    return any(cell.strip("-") for cell in cells)


def _counts_columns(row: Row, below: list[Row], header: bool | None) -> bool:
    """Whether the row only numbers the columns. It is an error if it could just as well be a run."""
    cells = list(filter(None, row.cells))
    if not are_column_numbers(cells):
        return False
    if not row.cells[0] and (cells[:1] == ["0"] or len(cells) > 2):  # as pandas writes it above its index
        return True
    if len(cells) < 3:
        return False
    if header or any(re.search(r"\d[.,eE]", cell) for row in below for cell in row.cells):
        return True
    raise InputError(f"Line {row.line} may count the columns or be a run. Say which with --header or --no-header.")


def _names(row: Row, typical: Row, spaced: bool, width: int) -> list[str]:
    """The row's cells as names for the columns of a typical row of numbers."""
    names, fields = [" ".join(cell.split()) for cell in row.cells], len(typical.spans) or width
    if spaced and len(names) > fields:
        joined: list[str] = []  # a unit after a blank belongs to the name before it
        for name in names:
            joined += [f"{joined.pop()} {name}"] if joined and name[:1] in "[(" else [name]
        splits = (joined, re.split(r"\s*\t\s*|\s{2,}", row.text.strip()), *_aligned(row.text, typical.text))
        names = next((split for split in splits if len(split) == fields), joined)
    if max(typical.spans, default=1) > 1 and len(names) >= fields and not any(names[fields:]):
        return component_names(names[:fields], typical.spans)
    return names


def _aligned(text: str, numbers: str) -> list[list[str]]:
    """The text cut above the starts of the numbers, or above their ends, if its words start or end there too."""
    splits = []
    for side in (0, 1):
        edges, own = ([word.span()[side] for word in re.finditer(r"\S+", line)] for line in (numbers, text))
        cuts = edges[:-1] if side else edges[1:]
        if len(cuts) > 1 and set(cuts) <= set(own):
            splits.append([text[start:end].strip() for start, end in zip([0, *cuts], [*cuts, None], strict=True)])
    return splits


def _could_name(row: Row, columns: list[int], width: int, usual: int) -> bool:
    fits = width <= _filled_width(row.cells) <= usual and not (row.comment and _METADATA.match(row.text))
    return fits and all(row.cells[j] for j in columns if j > 0)


def _is_units(row: Row) -> bool:
    cells = list(filter(None, row.cells))
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) >= len(cells)


def _header_row(candidates: list[Row], spaced: bool) -> Row | None:
    """The row that names the columns. As a rule it is the lowest candidate that is not a row of units."""
    if not spaced:  # no title has a delimiter in every column, so the upper of two such rows is the header
        plain = [row for row in candidates if not row.comment]
        distinct = [row for row in plain if len(set(filter(None, row.cells))) == sum(map(bool, row.cells))]
        if len(plain) > 1 and plain[-2] in distinct and plain[-2].line + 1 == plain[-1].line:
            has_units_between = len(plain) > 2 and _is_units(plain[-2]) and not _is_units(plain[-3])
            return plain[-3] if has_units_between and plain[-3] in distinct else plain[-2]
        candidates = plain if plain and not _is_units(plain[-1]) else candidates
    named = [row for row in candidates if not _is_units(row)]
    return named[-1] if named else candidates[0] if candidates else None
