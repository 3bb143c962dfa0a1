"""What each input may be, as users write it: `(2, 6)`, `(1e-3, 1, "log")`, `range(2, 7)`, or a list of values."""

import math
from collections.abc import Collection, Mapping, Sequence
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jnll.data.arrays import Numbers, as_bounds, input_indices
from jnll.data.categories import codes_of, labels_in, require_few_levels
from jnll.data.conditions import declared
from jnll.data.curves import is_even_in_logs
from jnll.data.space import Lists, Space
from jnll.errors import InputError

GivenBounds: TypeAlias = Mapping[str, Collection] | tuple[Numbers, Numbers] | None

DIGITS = 4  # to which a range is rounded


class Ranges(NamedTuple):
    """The ends of each named input, and which inputs are logarithmic, whole numbers, categories or listed."""

    ends: dict[str, Any]
    logged: tuple[str, ...]
    integers: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]]
    values: Mapping[str, tuple[float, ...]]

    @classmethod
    def of(cls, bounds: Mapping[str, Any]) -> "Ranges":
        ends: dict[str, Any] = {}
        logged, integers, labels, values = [], [], {}, {}
        for name, given in bounds.items():
            if isinstance(given, str) or not isinstance(given, Collection) or not len(given):
                raise InputError(
                    f"The bounds of {name} must be (low, high), a range or a list of labels, not {given!r}."
                )
            if isinstance(given, range) and given.step == 1:
                ends[name] = given[0], given[-1]
                integers.append(name)
                continue
            cells = list(given)
            is_pair = len(cells) > 1 and not any(isinstance(end, str | bool) for end in cells[:2])
            if is_pair and cells[2:] in ([], ["log"]) and not isinstance(given, set | range):
                ends[name] = cells[:2]
                logged += [name] * len(cells[2:])
            elif all(map(_is_number, cells)):
                values[name] = own = tuple(sorted({np.array(cell).item() for cell in cells}))
                ends[name] = own[0], own[-1]
                logged += [name] * (len(own) > 2 and own[0] > 0 and is_even_in_logs(np.array(own)))
            else:
                labels[name] = labels_in(cells)
                ends[name] = codes_of(labels[name])[[0, -1]]
        return cls(ends, tuple(logged), tuple(integers), labels, values)

    def lists(self, names: Sequence[str]) -> Lists:
        """As a `Space` of these inputs has them."""
        by_index = dict(zip(input_indices(names, list(self.values)), self.values.values(), strict=True))
        return tuple(by_index.get(j, ()) for j in range(len(names))) if by_index else ()


def _is_number(cell: object) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool) and math.isfinite(cell)


def declared_space(
    bounds: Any, integers: Any = (), log_inputs: Any = (), when: Mapping[str, str] | None = None
) -> tuple[tuple[str, ...], Space]:
    """The names of the inputs and their space, before there are any runs."""
    if not isinstance(bounds, Mapping) or not bounds or not all(isinstance(name, str) for name in bounds):
        raise InputError('bounds must map names to ranges, as in {"wall": (2, 6), "material": ["steel", "alu"]}.')
    names, ranges = tuple(bounds), Ranges.of(bounds)
    lower, upper = as_bounds(list(zip(*ranges.ends.values(), strict=True)), names)
    levels = tuple(ranges.labels.get(name, ()) for name in names) if ranges.labels else ()
    require_few_levels(levels, names)
    whole = {*input_indices(names, integers), *input_indices(names, ranges.integers)}
    logged = np.isin(range(len(names)), [*input_indices(names, log_inputs), *input_indices(names, ranges.logged)])
    space = Space.box(lower, upper, logged, tuple(sorted(whole)), levels).replace(lists=ranges.lists(names))
    space.require_sound(names)
    middle = space.inputs(np.full(len(names), 0.5))
    choices = tuple(ranges.labels.get(name) or labels_in(ranges.values.get(name, ())) for name in names)
    return names, space.replace(conditions=declared(when or {}, names, choices, fillers=middle))


def digits_for(low: float, high: float) -> int:
    """The significant digits that show a range: more, if it is narrow beside its size."""
    return min(DIGITS + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1)), 15) if high > low else 15


def rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """A range that is easy to read, and whose ends are no run's own. A single value stays as it is."""
    if low == high:
        return low, high
    down, up = (Context(digits_for(low, high), way) for way in (ROUND_FLOOR, ROUND_CEILING))
    return float(down.create_decimal(f"{low:.15g}")), float(up.create_decimal(f"{high:.15g}"))


def by_input(bounds: GivenBounds, names: Sequence[str]) -> dict[str, Collection]:
    """Bounds `(lower, upper)` as a range for each name."""
    return dict(zip(names, zip(*as_bounds(bounds, names), strict=True), strict=True))
