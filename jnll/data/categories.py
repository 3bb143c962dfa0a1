"""Inputs whose values are labels. In arrays of numbers, each label is held as its code."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal
from functools import cache
from itertools import combinations
from typing import Any

import numpy as np

from jnll.data.arrays import as_floats, listing
from jnll.errors import InputError
from jnll.numerics.arrays import Array, xp

MOST_LEVELS = 200  # over all categories, since each costs as much as an input

Labels = tuple[str, ...]
Levels = tuple[Labels, ...]  # per input, empty for a number; or empty altogether


def are_numbers(labels: Labels) -> bool:
    """Whether the labels are all numbers, and no two of them the same number."""
    numbers = set(map(_number, labels))
    return None not in numbers and len(numbers) == len(labels) > 0


@cache
def codes_of(labels: Labels) -> np.ndarray:
    """The number that holds each label in an array: the label itself if all are numbers, and else its index."""
    return np.array(list(map(float, labels)) if are_numbers(labels) else range(len(labels)), float)


def labels_in(cells: Iterable[Any]) -> Labels:
    """The different labels, in the order of their codes."""
    labels = sorted(set(map(_label, cells)) - {""}, reverse=True)
    distinct = tuple({_meaning(label): label for label in labels}.values())
    return tuple(sorted(distinct, key=float if are_numbers(distinct) else str))


def category_indices(levels: Levels) -> list[int]:
    """The indices of the inputs that are categories."""
    return [j for j, labels in enumerate(levels) if labels]


def holds_codes(x: Any) -> bool:
    """Whether points are an array of numbers, in which a category stands as its code and not as its label."""
    return isinstance(x, np.ndarray) and x.dtype.kind in "fiu"


def extended(labels: Labels, cells: Iterable[Any], name: str) -> Labels:
    """The labels, and any others that the cells have, in an order under which the first ones keep their codes."""
    known = {_meaning(_label(label)) for label in labels}
    new = tuple(label for label in labels_in(cells) if _meaning(label) not in known)
    by_value = labels_in((*labels, *new))
    both = by_value if are_numbers(labels) and are_numbers(by_value) else (*labels, *new)
    if not np.array_equal(encoded(labels, both, name), codes_of(labels)):
        raise InputError(
            f"The model's labels of {name} are the numbers {listing(labels)}, and beside {listing(new)} they could not "
            "stand for themselves any more. Fit a new model to all the runs."
        )
    return both


def _meaning(label: str) -> str | tuple[Decimal, int, int]:
    """A number has all its digits, and its spare zeros. So 2 is 2.0, but the part 01 is not 1, nor version 1.10 1.1."""
    if _number(label) is None or "_" in label:
        return label
    leading, trailing = re.match(r"[+-]?(0+)\d", label), re.search(r"\.\d*[1-9](0+)$", label)
    return Decimal(label), len(leading[1]) if leading else 0, len(trailing[1]) if trailing else 0


def pads_numbers(cells: Iterable[Any]) -> bool:
    """Whether one whole number is written with more and with fewer leading zeros, as only labels are."""
    spellings = {cell for cell in cells if isinstance(cell, str) and cell.isdecimal()}
    return len({cell.lstrip("0") for cell in spellings}) < len(spellings)


def look_alike_labels(levels: Levels, names: Sequence[str]) -> list[str]:
    """A warning for each pair of labels that differ only in case, in the width of their letters, or by a last stop."""
    return [
        f"{name} has both {one!r} and {other!r}, which count as two levels. If they are one, spell them alike."
        for name, labels in zip(names, levels, strict=False)
        for one, other in combinations(labels, 2)
        if _plain(one) == _plain(other)
    ]


def _plain(label: str) -> str:
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".,;")


def encoded(cells: Iterable[Any], labels: Labels, name: str) -> np.ndarray:
    """The code of each cell. An empty one gives NaN."""
    codes = dict(zip(map(_label, labels), codes_of(labels).tolist(), strict=True)) | {"": np.nan}
    texts = [_label(cell) for cell in cells]
    for text in set(texts) - set(codes):
        plain = text.removeprefix("'")  # as jnll's CSV guards it
        same = [label for label in labels if _meaning(_label(label)) == _meaning(plain)]
        same = same or [label for label in labels if _is_stripped(plain, label)]
        if len(same) != 1:
            raise InputError(f"{name} has no level {text!r}. The known ones are {listing(labels, 40)}.")
        codes[text] = codes[_label(same[0])]
    return np.array([codes[text] for text in texts], float)


def _is_stripped(text: str, label: str) -> bool:
    """Whether the text is the label's number with other spare zeros, as a spreadsheet saves it."""
    own, other = _meaning(text), _meaning(label)
    return isinstance(own, tuple) and isinstance(other, tuple) and own[0] == other[0] and not own[1]


def as_codes(x: Any, names: Sequence[str], levels: Levels) -> np.ndarray:
    """Points `(..., n)` as numbers. An array of floats holds codes already. Anything else holds labels."""
    if holds_codes(x):
        if x.shape[-1:] == (len(names),):
            for j in category_indices(levels):
                _require_codes(x[..., j], levels[j], names[j])
        return as_floats(x, "x")
    cells = as_cells(x)
    if cells.shape[-1:] != (len(names),):
        raise InputError(f"x must have the shape (rows, {len(names)}) or ({len(names)},), not {cells.shape}.")
    columns = zip(cells.reshape(-1, len(names)).T, levels, names, strict=True)
    numbers = [encoded(column, labels, name) if labels else as_floats(column, name) for column, labels, name in columns]
    return np.column_stack(numbers).reshape(cells.shape)


def _require_codes(values: np.ndarray, labels: Labels, name: str) -> None:
    codes = codes_of(labels)
    if len(unknown := np.setdiff1d(values[~np.isnan(values)], codes)):
        known = [f"{label} ({code:g})" for label, code in zip(labels, codes, strict=True)]
        raise InputError(f"{name} has no level {unknown[0]:g}. The known ones are {listing(known, 40)}.")


def as_cells(x: Any) -> np.ndarray:
    """A frame or nested lists as an array of objects, in which numbers stay numbers beside text."""
    if hasattr(x, "columns"):  # one column at a time, or Polars would make text of all
        return np.column_stack([np.asarray(x[name]).astype(object) for name in x.columns])
    return np.array(x, object)


def text_columns(x: Any) -> list[int]:
    """The indices of the columns that hold words, in a frame or an array of objects, or that are categorical."""
    is_cells = isinstance(x, np.ndarray) and x.dtype == object and x.ndim == 2
    columns = list(x.T) if is_cells else [x[name] for name in getattr(x, "columns", ())]
    return [j for j, column in enumerate(columns) if _is_text(column)]


def _is_text(column: Any) -> bool:
    cells = np.asarray(column)
    if str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum")):
        return True
    if cells.dtype.kind not in "OU" or cells.ndim != 1:
        return False
    words = sum(isinstance(cell, str) and cell.strip() != "" and _number(cell) is None for cell in cells)
    return 2 * words > sum(_label(cell) != "" for cell in cells) or pads_numbers(cells)


def labelled(x: np.ndarray, levels: Levels) -> np.ndarray:
    """Points `(..., n)` for the user: as they are, or if there are categories as objects, with their labels."""
    if not any(levels):
        return x
    cells = x.astype(object)
    for j, labels in enumerate(levels):
        if labels:
            cells[..., j] = np.array(as_typed(labels), object)[np.searchsorted(codes_of(labels), x[..., j])]
    return cells


def as_typed(labels: Labels) -> Sequence[str | float]:
    """Numbers stay numbers, unless their spelling says more, as that of 007 or 1.10 does."""
    if not are_numbers(labels) or any(re.match(r"[+0]\d", label) or _meaning(label)[-1] for label in labels):
        return labels
    return [int(label) if re.fullmatch(r"-?\d+", label) else float(label) for label in labels]


def one_hot(x: np.ndarray, levels: Levels) -> np.ndarray:
    """Points `(rows, n)` with a column of 0 and 1 for each level in the place of each category."""
    if not any(levels):
        return x
    pairs = zip(x.T, levels, strict=True)
    columns = [column[:, None] == codes_of(labels) if labels else column for column, labels in pairs]
    return np.column_stack(columns) * 1.0


def require_few_levels(levels: Levels, names: Sequence[str]) -> None:
    counts = list(map(len, levels))
    if sum(counts) > MOST_LEVELS:
        raise InputError(
            f"The categories have {sum(counts):,} levels, past the limit of {MOST_LEVELS}. "
            f"{names[counts.index(max(counts))]} alone has {max(counts):,}: if it only names the runs, leave it out."
        )


def _label(cell: Any) -> str:
    if cell is None or str(cell) == "<NA>" or cell != cell:
        return ""
    return f"{cell:.15g}" if isinstance(cell, float | np.floating) else unicodedata.normalize("NFC", str(cell).strip())


def _number(label: str) -> float | None:
    try:
        return number if np.isfinite(number := float(label)) else None
    except ValueError:
        return None


def is_alone_at_a_level(x: Array, levels: Levels) -> Array:
    """`(rows,)` the runs with a label that no other has, which nothing can predict. If most are such, none counts."""
    is_alone = np.zeros(len(x), bool)
    for j in category_indices(levels):
        has_level = x[:, j, None] == codes_of(levels[j])
        is_alone = is_alone | xp.any(has_level & (has_level.sum(axis=0) == 1), axis=1)
    return is_alone & (is_alone.mean() < 1 / 2)
