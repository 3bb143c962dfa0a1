"""Inputs that apply only to some designs, as a bore does to tubes.

Where one does not apply, users see an empty cell or NaN. Arrays of codes hold one fixed value there, its filler.
"""

import re
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from typing import NamedTuple, TypeAlias

import numpy as np

from jnll.data.arrays import input_index, listing
from jnll.data.categories import Levels, codes_of, encoded
from jnll.errors import InputError
from jnll.numerics.arrays import Array, xp

ANY = 1e300  # an end that every value lies within
FEWEST_RUNS = 3  # with and without an input, for its gaps to be no accident
MOST_VALUES = 12  # of a number that switches another input on

_TEXT = re.compile(r"\s*(.+?)\s*(==|!=|<=|>=|<|>|\snot in\s|\sin\s)\s*(.+?)\s*")


class Condition(NamedTuple):
    """`input` applies where the input `on` applies, has none of the labels `without`, and lies in [low, high]."""

    input: int
    on: int
    filler: float
    without: tuple[str, ...] = ()
    low: float = -ANY
    high: float = ANY

    def holds(self, x: Array, levels: Levels) -> Array:
        """`(...)` whether the input `on` has a fitting value, at the points `(..., n)`. They may be traced."""
        value = x[..., self.on]
        holds = xp.ones_like(value, bool)
        if self.without:
            labels = (levels and levels[self.on]) or self.without  # those of a listed input are numbers
            for code in codes_of(labels)[np.isin(labels, self.without)]:
                holds &= value != code
        if self.low > -ANY:
            holds &= value >= self.low
        if self.high < ANY:
            holds &= value <= self.high
        return holds

    def in_words(self, names: Sequence[str], levels: Levels) -> str:
        if self.without and not (levels and levels[self.on]):
            where = f"is not {' or '.join(self.without)}"
        elif self.without:
            where = f"is {' or '.join(label for label in levels[self.on] if label not in self.without)}"
        elif self.low == -ANY:
            where = f"is at most {self.high:g}"
        elif self.high == ANY:
            where = f"is at least {self.low:g}"
        else:
            where = f"is {self.low:g}" + f" to {self.high:g}" * (self.high > self.low)
        return f"{names[self.input]} applies only where {names[self.on]} {where}"


Conditions: TypeAlias = tuple[Condition, ...]  # each after any that it depends on


def applies(x: Array, conditions: Conditions, levels: Levels) -> Array:
    """Which inputs apply, in the shape of the points `(..., n)`."""
    found = xp.ones_like(x, bool)
    for one in conditions:
        holds = found[..., one.on] & one.holds(x, levels)
        found = found & (holds[..., None] | (np.arange(x.shape[-1]) != one.input))
    return found


def filled(x: Array, conditions: Conditions, levels: Levels) -> Array:
    """The points, with the filler of each input that does not apply."""
    if not conditions:
        return x
    fillers = np.zeros(x.shape[-1])
    fillers[[one.input for one in conditions]] = [one.filler for one in conditions]
    return xp.where(applies(x, conditions, levels), x, fillers)


def with_fillers_among(conditions: Conditions, levels: Levels) -> Conditions:
    """The conditions, with a category's first code as its filler wherever the old filler is none of these labels."""

    def valid(one: Condition) -> Condition:
        codes = codes_of(levels[one.input] if levels else ())
        return one._replace(filler=float(codes[0])) if len(codes) and one.filler not in codes else one

    return tuple(map(valid, conditions))


def inferred(x: np.ndarray, levels: Levels) -> Conditions:
    """A condition for each input of the runs `(rows, n)` whose NaNs another input's values explain exactly."""
    gaps = np.isnan(x).sum(axis=0)
    fullest_first = sorted(range(len(gaps)), key=lambda j: (gaps[j], not (levels and levels[j])))
    found = []
    for place, j in enumerate(fullest_first):
        if FEWEST_RUNS <= gaps[j] <= len(x) - FEWEST_RUNS:
            possible = (_explanation(x, j, on, levels) for on in fullest_first[:place])
            if condition := next(filter(None, possible), None):
                found.append(condition)
    return tuple(found)


def _explanation(x: np.ndarray, j: int, on: int, levels: Levels) -> Condition | None:
    """The condition on the input `on` that holds in just those runs that have a value for input j, if there is one."""
    has_value = ~np.isnan(x[:, j])
    present, absent = np.unique(x[has_value, on]), np.unique(x[~has_value & ~np.isnan(x[:, on]), on])
    if np.isnan(present).any() or not len(absent):
        return None
    condition = Condition(j, on, filler=float(np.quantile(x[has_value, j], 0.5, method="lower")))
    if levels and levels[on]:
        labels = (label for label, code in zip(levels[on], codes_of(levels[on]), strict=True) if code in absent)
        condition = condition._replace(without=tuple(labels))
    elif len(present) + len(absent) <= min(MOST_VALUES, len(x) / FEWEST_RUNS):
        low = float(present[0]) if absent[0] < present[0] else -ANY
        condition = condition._replace(low=low, high=float(present[-1]) if absent[-1] > present[-1] else ANY)
    is_exact = np.array_equal(condition.holds(x, levels) & ~np.isnan(x[:, on]), has_value)
    return condition if is_exact else None


def declared(when: Mapping[str, str], names: Sequence[str], levels: Levels, fillers: np.ndarray) -> Conditions:
    """The conditions that a user wrote, such as `{"bore": "kind == tube", "pitch": "ribs > 0"}`."""
    if not isinstance(when, Mapping):
        raise InputError('when must map inputs to texts, as in {"bore": "kind == tube"}.')
    found = {}
    for name, text in when.items():
        j = input_index(names, name)
        found[j] = _parsed(text, Condition(j, j, float(fillers[j])), names, levels)
    try:
        order = TopologicalSorter({j: [one.on] for j, one in found.items()}).static_order()
        return tuple(found[j] for j in order if j in found)
    except CycleError as error:
        circle = listing([names[j] for j in error.args[1][1:]])
        raise InputError(f"Whether an input applies cannot depend on itself, as it does for {circle}.") from None


def _parsed(text: str, condition: Condition, names: Sequence[str], levels: Levels) -> Condition:
    forms = '"kind == tube", "kind != solid", "kind in tube, pipe" or "ribs > 0"'
    refusal = InputError(f"Say when {names[condition.input]} applies as {forms}, and not as {text!r}.")
    if not (isinstance(text, str) and (match := _TEXT.fullmatch(text))):
        raise refusal
    on, order, given = input_index(names, match[1]), match[2].strip(), match[3]
    condition = condition._replace(on=on)
    if levels and levels[on] and order in ("==", "!=", "in", "not in"):
        cells = given.strip("()[]").split(",") if order.endswith("in") else [given]
        codes = encoded([cell.strip().strip("'\"") for cell in cells], levels[on], names[on])
        is_without = np.isin(codes_of(levels[on]), codes) == (order in ("!=", "not in"))
        return condition._replace(without=tuple(np.array(levels[on])[is_without].tolist()))
    try:
        number = float(given)
    except ValueError:
        raise refusal from None
    below, above = np.nextafter(number, [-ANY, ANY]).tolist()
    if number == 0:  # JAX takes the very smallest numbers for 0
        below, above = -1e-30, 1e-30
    ends = {"==": (number, number), "<=": (-ANY, number), "<": (-ANY, below), ">=": (number, ANY), ">": (above, ANY)}
    if order not in ends:
        raise refusal
    return condition._replace(low=ends[order][0], high=ends[order][1])
