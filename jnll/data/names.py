"""What column names say: which are the same name, and which are derivatives by which."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

GRADIENT_MARKS = ("gradient", "derivative", "deriv", "grad", "sens", "d", "g")
GENERIC_OUTPUTS = ("f", "y")


class Gradient(NamedTuple):
    output: int | None  # None when the name does not say
    input: int
    mark: str  # what makes the name a gradient's, with any output: "d" in dp, "dy" in dy/dp


def fold(name: str) -> str:
    """The form in which column names are compared."""
    return unicodedata.normalize("NFKC", name).strip().casefold()


def without_unit(name: str) -> str:
    return re.sub(r"(?<=\S)(\s*\[[^\[\]]*[^\[\]\d.,][^\[\]]*\]|\s+\([^()]*\))\s*$", "", name[:200])


def unit_of(name: str) -> str:
    """What `without_unit` takes away, without its brackets: `mV` of `v [mV]`."""
    return name[len(without_unit(name)) :].strip()[1:-1].strip()


def key(name: str) -> str:
    """A name as it would appear inside a gradient's name."""
    return re.sub(r"[\W_]+", "", fold(without_unit(name)).replace("∂", "d").replace("∇", "grad"))


def named_gradients(labels: Sequence[str], columns: Sequence[int]) -> dict[int, Gradient]:
    """Those of the columns whose names, like `dISC`, `df/dx1` or `dlift01`, make them derivatives by another."""
    by_key, by_number = defaultdict(list), defaultdict(list)
    for j in columns:
        by_key[key(labels[j])].append(j)
        numbered = re.fullmatch(r"(\D+)(\d{1,9})", key(labels[j]))
        if numbered and not numbered[1].startswith(("d", "g", "sens")):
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
        if not inputs or len(inputs) > 1 or inputs == [j]:
            return None
        return Gradient(by_key.get(owner, [None])[0], inputs[0], mark + owner)

    found = {}
    for j in columns:
        name = key(labels[j])
        stems = [(name[len(mark) :], mark) for mark in GRADIENT_MARKS if name.startswith(mark)]
        stems += [(name[: -len(mark)], mark) for mark in GRADIENT_MARKS if len(mark) > 1 and name.endswith(mark)]
        readings = (reading(j, stem[:cut], stem[cut:], mark) for stem, mark in stems for cut in range(len(stem)))
        if gradient := next(filter(None, readings), None):
            found[j] = gradient
    return found
