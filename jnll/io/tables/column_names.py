"""The columns that a user means by names, patterns or positions."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

from jnll.data.arrays import listing
from jnll.data.names import fold, without_unit
from jnll.errors import InputError


def pick(wanted: Any, labels: Sequence[str], flag: str, aliases: Sequence[str] = ()) -> tuple[list[int], list[int]]:
    """The columns meant, and those among them that only a pattern matched. None means no column.

    `aliases` are the columns' second names, and `flag` is the setting that an error names.
    """
    if wanted is None:
        return [], []
    if isinstance(wanted, str):
        wanted = [wanted] if _by_name(wanted, labels) else [part for part in wanted.split(",") if part.strip()]
    columns, by_pattern = [], []
    for item in [wanted] if isinstance(wanted, Integral) else wanted:
        if isinstance(item, Integral):
            found = [int(item) % len(labels)] if -len(labels) <= int(item) < len(labels) else []
        elif found := _by_name(str(item), labels) or _by_name(str(item), aliases):
            if len(found) > 1:
                places = listing([j + 1 for j in found])
                raise InputError(f"{item!r} names the columns {places}. Give {flag} a position instead.")
        elif span := re.fullmatch(r"\s*(\d{1,9})(?:[-:](\d{1,9}))?\s*", str(item)):
            first, last = int(span[1]), int(span[2] or span[1])
            found = list(range(first - 1, last)) if 1 <= first <= last <= len(labels) else []
        elif "," in str(item):
            found, patterned = pick(str(item), labels, flag, aliases)
            by_pattern += patterned
        else:
            pattern = fold(str(item)).replace("[", "[[]")
            found = [j for j, label in enumerate(labels) if fnmatchcase(fold(label), pattern)]
            found = found or [j for j, alias in enumerate(aliases) if fnmatchcase(fold(alias), pattern)]
            by_pattern += found
        if not found:
            raise InputError(f"{flag}: no column matches {item!r}. The columns are {listing(labels, 60)}.")
        columns += found
    return list(dict.fromkeys(columns)), by_pattern


def bare(name: str) -> str:
    """The form in which names are compared regardless of their case and units."""
    return fold(without_unit(name))


def _by_name(name: str, labels: Sequence[str]) -> list[int]:
    """The closest kind of match wins: exact, then in any case, then without units."""
    for form in (str.strip, fold, bare):
        if found := [j for j, label in enumerate(labels) if form(label) == form(name)]:
            return found
    return []
