"""Text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, filterfalse, islice
from typing import NamedTuple

from jnll.errors import InputError
from jnll.io.tables.brackets import opened, words_and_groups
from jnll.io.tables.limits import MOST_LINE_LENGTH, require_within_limits
from jnll.io.tables.numbers import is_missing, is_number, is_word

DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
SAMPLE_LINES, SAMPLE_CHARACTERS = 200, 50_000

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
_COMMENT = re.compile(r"\s*(#+|%|!|//|(?i:title\s*=|zone(?=\s+\w+\s*=|\s*$)))")  # the last two are Tecplot's
_VARIABLES = re.compile(r"\s*#?\s*variables\s*=\s*\\?", re.IGNORECASE)
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_NAME = re.compile(r'"([^"]*)"|([^\s,;"\\]+)')
_PADDED = re.compile(r'("[^"]*")([ \t]*)')  # blanks after a closing quote, which csv refuses
_TOUCHING = re.compile(r"(?<=[\d.][EeDd][+-]\d\d)(?=-[\d.])")  # Fortran leaves no room before a minus


class Row(NamedTuple):
    """A line of a table. Its cells have no blanks at their ends."""

    line: int
    cells: list[str]
    comment: bool = False
    text: str = ""  # as written, for names that only their alignment tells apart
    spans: tuple[int, ...] = ()  # if there were brackets, how many cells each field became


def padded(cells: Iterable[str], width: int) -> list[str]:
    """Exactly so many cells: the first of these, and then empty ones."""
    return [*cells, *[""] * width][:width]


def rows_of(text: str, delimiter: str | None) -> tuple[Callable[[], Iterator[Row]], str]:
    """A way to go through the rows that hold anything, comments among them, and the delimiter."""
    require_within_limits(rows=max(text.count("\n"), text.count("\r")) - 1)
    if declared := re.match(r'"?sep=(.)"?(?=[\r\n])', text):  # Excel's own marker
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    delimiter = {name: mark for mark, name in DELIMITERS.items()}.get(delimiter or "", delimiter)
    plain = _first_lines(filterfalse(_is_comment, _lines(text)))
    if delimiter is None:
        sample = plain
        if len(plain) < 2:  # too little to judge by, so the comments count as well
            sample = plain + [_COMMENT.sub("", line, count=1) for line in _first_lines(_lines(text))]
        delimiter = max(DELIMITERS, key=lambda mark: _numeric_characters(sample, mark))
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"--delimiter must be one character or one of {', '.join(DELIMITERS.values())}.")
    is_run = _marked_runs(plain, delimiter)
    return lambda: _split(_lines(text), delimiter, is_run), delimiter


def _first_lines(lines: Iterable[str]) -> list[str]:
    sample, size = [], 0
    for line in islice(filter(str.strip, lines), SAMPLE_LINES):
        sample.append(line)
        if (size := size + len(line)) > SAMPLE_CHARACTERS and len(sample) > 8:
            break
    return sample


def _marked_runs(lines: list[str], delimiter: str) -> Callable[[str], bool]:
    """A test for lines that start like a comment, but are runs whose label is such as `#4`.

    `lines` are the file's first, without comments. Such runs need a header that is no comment, and a first column that
    holds no numbers. A mark before a label that other runs have is a run commented out.
    """
    separator = None if delimiter == " " else delimiter
    plain = [line.split(separator) for line in lines]
    runs = [cells for cells in plain if any(map(is_number, cells))]
    labels = {cells[0].strip() for cells in runs}
    if not plain or plain[0] in runs or any(map(is_number, labels)):
        return lambda line: False

    def is_run(line: str) -> bool:
        label, *rest = line.split(separator)
        mark = _COMMENT.match(label)
        unmarked = label[mark.end() :] if mark else ""
        is_label = unmarked[:1].strip() != "" and unmarked.strip() not in labels
        return is_label and len(rest) + 1 == len((runs or plain)[0]) and any(map(is_number, rest))

    return is_run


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
    return not (len(first) > 2 and is_missing(first) and rest and not is_word(rest[0]))


def _numeric_characters(lines: list[str], delimiter: str) -> float:
    """How much of the text this delimiter turns into numbers, in rows of one width."""
    by_width: Counter[int] = Counter()
    try:
        for row in _split(lines, delimiter):
            require_within_limits(columns=len(row.cells))
            by_width[len(row.cells)] += sum(map(len, filter(is_number, row.cells)))
    except InputError as error:
        return float("inf") if "limit" in str(error) else 0
    by_width[1] //= 2  # 1,5 is likelier two numbers than one
    return max(by_width.values(), default=0) * (1 if delimiter == " " else 1.5)


def _split(lines: Iterable[str], delimiter: str, is_run: Callable[[str], bool] = lambda line: False) -> Iterator[Row]:
    numbered: Iterator[tuple[int, str]] = enumerate(lines, 1)
    while entry := next(numbered, None):
        number, line = entry
        if declared := _VARIABLES.match(line):
            names, after = _declared_names(line[declared.end() :], numbered)
            numbered = chain(after, numbered)
            if names:
                yield Row(number, names)
            continue
        comment = _is_comment(line) and not is_run(line)
        if comment:
            mark = _COMMENT.match(line).end()  # type: ignore[union-attr]
            line = " " * mark + line[mark:]
        if delimiter == " " or (comment and delimiter not in line):
            cells = _words(line.replace(",", " ") if comment else line)
        elif '"' not in line or (comment and line.count('"') % 2):
            cells = line.split(delimiter)
        else:
            cells = _quoted(number, line, (more for _, more in numbered), delimiter)
        cells, spans = opened(cells) if not comment and ("(" in line or "[" in line) else (cells, ())
        if any(cells := list(map(str.strip, cells))):
            yield Row(number, cells, comment, line, spans)


def _declared_names(text: str, following: Iterator[tuple[int, str]]) -> tuple[list[str], list[tuple[int, str]]]:
    """The names after Tecplot's `VARIABLES=`, which may go on over several lines; and the line after them."""
    names = _NAME.findall(text)
    after = []
    for number, line in following:
        if not line.lstrip(" \t,").startswith('"') or any(map(is_number, re.split(r'[\s,;"]+', line)[:2])):
            after = [(number, line)]
            break
        names += _NAME.findall(line)
        require_within_limits(columns=len(names))
    return [quoted.strip() or bare for quoted, bare in names], after


def _words(line: str) -> list[str]:
    if '"' in line:
        return [bare or quoted.replace('""', '"') for quoted, bare in _WORD.findall(line)]
    if line.lstrip()[:1] in "0123456789+-.":
        line = _TOUCHING.sub(" ", re.split(r"\s[#!](?:\s|$)", line)[0])
    return words_and_groups(line) if "(" in line or "[" in line else line.split()


def _quoted(number: int, line: str, following: Iterator[str], delimiter: str) -> list[str]:
    """A quoted field may go on over the following lines."""
    try:
        lines = chain(
            [_PADDED.sub(lambda match: match[1] + match[2].strip(" \t".replace(delimiter, "")), line)], following
        )
        return next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error as error:
        raise InputError(f"Line {number} has a quote that does not close its field: {error}.") from None
