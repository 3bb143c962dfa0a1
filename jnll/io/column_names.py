"""What column names say: which ones a user means, and which are gradients of which."""

import re
from collections import defaultdict
from collections.abc import Sequence
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any, NamedTuple

from jnll.arrays import fold, listing
from jnll.errors import InputError

GRADIENT_MARKS = ("gradient", "derivative", "deriv", "grad", "sens", "d", "g")
GENERIC_OUTPUTS = ("f", "y")


class Gradient(NamedTuple):
    output: int | None  # None when the name does not say
    input: int


def pick(wanted: Any, labels: Sequence[str], flag: str) -> tuple[list[int], list[int]]:
    """The columns meant by names, patterns or positions, and those among them that only a pattern matched."""
    if isinstance(wanted, str):
        wanted = [wanted] if _by_name(wanted, labels) else [part for part in wanted.split(",") if part.strip()]
    columns, by_pattern = [], []
    for item in [wanted] if isinstance(wanted, Integral) else wanted:
        if isinstance(item, Integral):
            found = [int(item) % len(labels)] if -len(labels) <= int(item) < len(labels) else []
        elif found := _by_name(str(item), labels):
            if len(found) > 1:
                places = listing([j + 1 for j in found])
                raise InputError(f"{item!r} names the columns {places}. Give {flag} a position instead.")
        elif span := re.fullmatch(r"\s*(\d{1,9})(?:[-:](\d{1,9}))?\s*", str(item)):
            first, last = int(span[1]), int(span[2] or span[1])
            found = list(range(first - 1, last)) if 1 <= first <= last <= len(labels) else []
        elif "," in str(item):
            found, patterned = pick(str(item), labels, flag)
            by_pattern += patterned
        else:
            pattern = fold(str(item)).replace("[", "[[]")
            found = [j for j, label in enumerate(labels) if fnmatchcase(fold(label), pattern)]
            by_pattern += found
        if not found:
            raise InputError(f"{flag}: no column matches {item!r}. The columns are {listing(labels, 60)}.")
        columns += found
    return list(dict.fromkeys(columns)), by_pattern


def _by_name(name: str, labels: Sequence[str]) -> list[int]:
    """The closest kind of match wins: exact, then in any case, then without units."""
    for form in (str.strip, fold, lambda text: fold(without_unit(text))):
        if found := [j for j, label in enumerate(labels) if form(label) == form(name)]:
            return found
    return []


def without_unit(name: str) -> str:
    return re.sub(r"(?<=\S)(\s*\[[^\[\]]*[^\[\]\d][^\[\]]*\]|\s+\([^()]*\))\s*$", "", name[:200])


def key(name: str) -> str:
    """A name as it would appear inside a gradient's name."""
    return re.sub(r"[\W_]+", "", fold(without_unit(name)).replace("∂", "d").replace("∇", "grad"))


def named_gradients(labels: Sequence[str], columns: Sequence[int]) -> dict[int, Gradient]:
    """Those of the columns whose names, like `dISC`, `df/dx1` or `dlift01`, make them derivatives by another."""
    by_key, by_number = defaultdict(list), defaultdict(list)
    for j in columns:
        by_key[key(labels[j])].append(j)
        if (numbered := re.fullmatch(r"(\D+)(\d{1,9})", key(labels[j]))) and not numbered[1].startswith(
            ("d", "g", "sens")
        ):
            by_number[int(numbered[2])].append(j)

    def reading(j: int, owner: str, rest: str, mark: str) -> Gradient | None:
        if owner and owner not in by_key and owner not in GENERIC_OUTPUTS:
            return None
        inputs = by_key.get(rest) or (by_key.get(rest[1:]) if owner and rest.startswith("d") else None)
        if not inputs and rest.isdecimal() and len(rest) < 10 and (owner or mark != "d"):  # a bare d1 may be a diameter
            inputs = by_number.get(int(rest), [])
            inputs = [i for i in inputs if key(labels[i]).startswith("x")] or inputs
        if inputs and len(inputs) > 1:  # such as T and t
            inputs = [i for i in inputs if without_unit(labels[j]).endswith(without_unit(labels[i]))]
        return (
            Gradient(by_key.get(owner, [None])[0], inputs[0]) if inputs and len(inputs) == 1 and inputs != [j] else None
        )

    found = {}
    for j in columns:
        name = key(labels[j])
        stems = [(name[len(mark) :], mark) for mark in GRADIENT_MARKS if name.startswith(mark)]
        stems += [(name[: -len(mark)], mark) for mark in GRADIENT_MARKS if len(mark) > 1 and name.endswith(mark)]
        readings = (reading(j, stem[:cut], stem[cut:], mark) for stem, mark in stems for cut in range(len(stem)))
        if gradient := next(filter(None, readings), None):
            found[j] = gradient
    return found
