"""Text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from jnll.errors import InputError
from jnll.io.limits import MOST_LINE_LENGTH, require_within_limits
from jnll.io.numbers import is_missing, is_number

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
SAMPLE_LINES, SAMPLE_CHARACTERS = 200, 50_000

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_COMMENT = re.compile(r"\s*(#+|%|!|//)")
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_TOUCHING = re.compile(r"(?<=[\d.][EeDd][+-]\d\d)(?=-[\d.])")  # Fortran leaves no room before a minus


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False


def rows_of(text: str, delimiter: str | None) -> tuple[Iterator[Row], str]:
    """The rows that hold anything, comments among them, and the delimiter."""
    require_within_limits(rows=max(text.count("\n"), text.count("\r")) - 1)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own marker
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {name: mark for mark, name in DELIMITERS.items()}.get(delimiter or "", delimiter)
    if delimiter is None:
        sample, size = [], 0
        for line in islice((line for line in _lines(text) if line.strip() and not _is_comment(line)), SAMPLE_LINES):
            sample.append(line)
            if (size := size + len(line)) > SAMPLE_CHARACTERS and len(sample) > 8:
                break
        delimiter = max(DELIMITERS, key=lambda mark: _numeric_characters(sample, mark))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character or one of {', '.join(DELIMITERS.values())}.")
    return _split(_lines(text), delimiter), delimiter


def _lines(text: str) -> Iterator[str]:
    for number, match in enumerate(_LINE.finditer(text), 1):
        if match.end() - match.start() > MOST_LINE_LENGTH:
            raise InputError(f"Line {number} is longer than the limit of {MOST_LINE_LENGTH:,} characters.")
        yield match[0]


def _is_comment(line: str) -> bool:
    """A spreadsheet's #N/A in the first column is a failed run, not a comment."""
    if not _COMMENT.match(line):
        return False
    first, *rest = re.split(r"[,;|\s]+", line.strip(), maxsplit=2)
    return not (len(first) > 2 and is_missing(first) and rest and (is_number(rest[0]) or is_missing(rest[0])))


def _numeric_characters(lines: list[str], delimiter: str) -> float:
    """How much of the text this delimiter turns into numbers, in rows of one width."""
    by_width: Counter[int] = Counter()
    try:
        for row in _split(lines, delimiter):
            require_within_limits(columns=len(row.cells))
            by_width[len(row.cells)] += sum(len(cell.strip()) for cell in row.cells if is_number(cell))
    except InputError as error:
        return float("inf") if "limit" in str(error) else 0
    by_width[1] //= 2  # 1,5 is likelier two numbers than one
    return max(by_width.values(), default=0) * (1 if delimiter == " " else 1.5)


def _split(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    numbered = enumerate(lines, 1)
    for number, line in numbered:
        comment = _is_comment(line)
        if comment:
            line = line[_COMMENT.match(line).end() :]  # type: ignore[union-attr]
        if delimiter == " " or (comment and delimiter not in line):
            cells = _words(line.replace(",", " ") if comment else line)
        elif '"' not in line or (comment and line.count('"') % 2):
            cells = line.rstrip("\r\n").split(delimiter)
        else:
            cells = _quoted(number, line, (more for _, more in numbered), delimiter)
        if any(cell.strip() for cell in cells):
            yield Row(number, cells, comment)


def _words(line: str) -> list[str]:
    if '"' in line:
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    if line.lstrip()[:1] in "0123456789+-.":
        line = _TOUCHING.sub(" ", re.split(r"\s[#!](?:\s|$)", line)[0])
    return line.split()


def _quoted(number: int, line: str, following: Iterator[str], delimiter: str) -> list[str]:
    """A quoted field may go on over the following lines."""
    try:
        lines = (text for part in ([line], following) for text in part)
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(f"Line {number} has a quote that does not close its field: {error}.") from None
