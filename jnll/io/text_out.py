"""Users' text on its way out, kept as text."""

import csv
import unicodedata
from collections.abc import Sequence
from typing import IO

import numpy as np

BLOCK_ROWS = 10_000


def printable(text: str) -> str:
    """The text with control characters spelled out, so that a terminal obeys none of them."""
    return "".join(
        ascii(character)[1:-1] if unicodedata.category(character) in ("Cc", "Cf", "Cs") else character
        for character in text
    )


def as_written(name: str) -> str:
    """A name as it goes into a CSV file, where a spreadsheet cannot take it for a formula."""
    name = printable(name)
    return "'" + name if name.lstrip().startswith(("=", "+", "-", "@")) else name


def write_csv(stream: IO[str], names: Sequence[str], values: np.ndarray) -> None:
    """A header, then numbers to the last bit, and any labels as text."""
    guarded = [as_written(name) for name in names]
    risky = any(mark in name for name in guarded for mark in ";#%!")  # another delimiter, or a comment mark
    csv.writer(stream, lineterminator="\n", quoting=csv.QUOTE_ALL if risky else csv.QUOTE_MINIMAL).writerow(guarded)
    for start in range(0, len(values), BLOCK_ROWS):
        rows = _as_rows(values[start : start + BLOCK_ROWS])
        looks_like_comment = any(isinstance(row[0], str) and row[0].startswith(("#", "%", "!", "//")) for row in rows)
        csv.writer(
            stream, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if looks_like_comment else csv.QUOTE_MINIMAL
        ).writerows(rows)


def _as_rows(values: np.ndarray) -> list[list]:
    """NaN becomes an empty cell."""
    if values.dtype != object and not np.isnan(values).any():
        return values.tolist()
    return [[_cell(cell) for cell in row] for row in values.tolist()]


def _cell(cell: str | float) -> str | float | None:
    return as_written(cell) if isinstance(cell, str) else cell if cell == cell else None
