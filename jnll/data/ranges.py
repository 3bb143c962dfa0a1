"""What each input may be, as users write it: `(2, 6)`, `(1e-3, 1, "log")`, `range(2, 7)` or `["steel", "alu"]`."""

from collections.abc import Collection, Mapping
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jnll.data.arrays import Numbers, as_bounds, input_indices
from jnll.data.categories import codes_of, labels_in, require_few_levels
from jnll.data.conditions import declared
from jnll.data.space import Space
from jnll.errors import InputError

GivenBounds: TypeAlias = Mapping[str, Collection] | tuple[Numbers, Numbers] | None

DIGITS = 4  # to which a range is rounded


class Ranges(NamedTuple):
    """The ends of each named input, and which inputs are logarithmic, whole numbers or categories."""

    ends: dict[str, Any]
    logged: tuple[str, ...]
    integers: tuple[str, ...]
    labels: Mapping[str, tuple[str, ...]]

    @classmethod
    def of(cls, bounds: Mapping[str, Any]) -> "Ranges":
        ends: dict[str, Any] = {}
        logged, integers, labels = [], [], {}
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
            else:
                labels[name] = labels_in(cells)
                ends[name] = codes_of(labels[name])[[0, -1]]
        return cls(ends, tuple(logged), tuple(integers), labels)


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
    whole = tuple(sorted({*input_indices(names, integers), *input_indices(names, ranges.integers)}))
    logged = np.isin(range(len(names)), [*input_indices(names, log_inputs), *input_indices(names, ranges.logged)])
    space = Space.box(lower, upper, logged, whole, levels)
    space.require_sound(names)
    middle = space.inputs(np.full(len(names), 0.5))
    return names, space.replace(conditions=declared(when or {}, names, levels, fillers=middle))


def digits_for(low: float, high: float) -> int:
    """The significant digits that show a range: more, if it is narrow beside its size."""
    return min(DIGITS + int(np.log10(max(abs(low), abs(high)) / (high - low) + 1)), 15) if high > low else 15


def rounded_outwards(low: float, high: float) -> tuple[float, float]:
    """A range that is easy to read, and whose ends are no run's own. A single value stays as it is."""
    if low == high:
        return low, high
    down, up = (Context(digits_for(low, high), way) for way in (ROUND_FLOOR, ROUND_CEILING))
    return float(down.create_decimal(f"{low:.15g}")), float(up.create_decimal(f"{high:.15g}"))
