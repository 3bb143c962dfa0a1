"""Numbers that a text can name in a curve or a field, such as `max(sag)`, `first(sag, 20)` or `stress(40, 5)`."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import regex

from jnll.data.curves import Axis, Curves
from jnll.data.fields.numbers import feature_of_runs
from jnll.data.fields.places import Sites
from jnll.data.fields.runs import Fields
from jnll.data.names import without_unit
from jnll.errors import InputError
from jnll.numerics.arrays import Array, xp

KINDS = "max, min, mean, integral, argmax, argmin"
_NUMBER = r"\s*(?P<number>[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*"


class Feature(NamedTuple):
    kind: str  # one of KINDS, "at", "first" or "last"
    curve: str  # or field
    number: float = 0.0  # the place, or the level that is crossed
    further: tuple[float, ...] = ()  # a point's further coordinates
    component: int | None = None  # of a vector. Without one, its length counts.
    coordinate: str | None = None  # of the place of a field's extreme

    @property
    def place(self) -> tuple[float, ...]:
        return self.number, *self.further

    def __call__(self, axis: Axis, values: Array) -> Array:
        """`(...)` of whole curves `(..., m)`."""
        if self.further or self.coordinate or self.component is not None:
            raise InputError(f"{self.curve} is a curve, which has one coordinate and no components.")
        places = np.array(axis.places)
        if self.kind == "at":
            columns, weights = axis.interpolation(self.number)
            return values[..., columns] @ weights[:, 0]
        if self.kind in ("max", "min"):
            return getattr(xp, self.kind)(values, axis=-1)
        if self.kind in ("mean", "integral"):
            integral = values @ np.convolve(np.diff(places), [0.5, 0.5])  # by the trapezoidal rule
            return integral / (np.ptp(places) if self.kind == "mean" else 1)
        if self.kind in ("argmax", "argmin"):
            return _peak(places, values if self.kind == "argmax" else -values)
        order = slice(None, None, 1 if self.kind == "first" else -1)
        return _crossing(places[order], values[..., order] - self.number)

    def of(self, runs: Curves | Fields) -> np.ndarray:
        """`(rows,)` of curves or of fields."""
        if isinstance(runs, Fields):
            return feature_of_runs(self, runs)
        return self.of_runs(Axis.of(self.curve, runs), np.atleast_2d(runs.values))

    def of_runs(self, axis: Axis | Sites, values: np.ndarray) -> np.ndarray:
        """`(rows,)` of runs with gaps. One that ends early has NaN where the rest could matter, unless most runs do.

        Runs that were interpolated onto the axis count as they were given, and so do those of a field.
        """
        if isinstance(axis, Sites):
            return feature_of_runs(self, axis.whole)
        is_known, found = ~np.isnan(values), np.full(len(values), np.nan)
        is_whole = is_known[:, 0] & is_known[:, -1]
        is_usual = 2 * is_whole.sum() < is_known.any(axis=1).sum()
        is_place = self.kind == "at"
        for row in np.flatnonzero(~np.isnan(self(axis, values)) if is_place else is_known.sum(axis=1) > 1):
            run = np.array([axis.places, values[row]]) if axis.whole is None else axis.whole[row]
            places, own = run[:, ~np.isnan(run[1])]
            value = self(axis._replace(places=tuple(places)), own)
            has_crossed = self.kind == "first" and is_known[row, 0] and value < places[-1]
            found[row] = value if is_place or is_whole[row] or is_usual or has_crossed else np.nan
        return found


def features_in(texts: Iterable[object], curves: Sequence[str], plain: Sequence[str] = ()) -> dict[str, Feature]:
    """By their spelling in the texts. Lists are searched too. Anything else is passed over, as are `plain` names."""
    found: dict[str, Feature] = {}
    for text in texts:
        if isinstance(text, list | tuple):
            found |= features_in(text, curves, plain)
        elif isinstance(text, str):
            for name in (name for name in plain if not name.isidentifier()):  # such as "peak v" beside the curve v
                text = text.replace(name, "0")
            found |= _features_in(text, curves)
    return found


def may_be_feature(text: str) -> bool:
    """Of a curve or a field that is not known yet."""
    return bool(_pattern(r"\w+").fullmatch(text))


def _pattern(curve: str) -> regex.Pattern:
    """Of all features of the curve or field whose name matches this pattern."""
    name = rf"\s*(?:{curve})(?:\[(?P<component>\d+)\])?\s*"
    forms = (
        rf"(?P<kind>{KINDS.replace(', ', '|')})\({name}\)",
        rf"(?P<kind>argmax|argmin)\({name},\s*(?P<coordinate>[xyzt])\s*\)",
        rf"(?P<kind>first|last)\({name},{_NUMBER}\)",
        rf"{name}\({_NUMBER}(?:,{_NUMBER})*\)",
    )
    return regex.compile(rf"(?<![\w.])(?=\S)(?:{'|'.join(forms)})", regex.IGNORECASE)


def _features_in(text: str, curves: Sequence[str]) -> dict[str, Feature]:
    found = {}
    for curve in sorted(curves, key=len, reverse=True):
        name = rf"{re.escape(curve)}|{re.escape(without_unit(curve))}"
        for match in _pattern(name).finditer(text):
            number, *further = map(float, match.captures("number") or [0])
            component = match["component"] and int(match["component"])
            kind, coordinate = (match["kind"] or "at").lower(), match["coordinate"] and match["coordinate"].lower()
            found[match[0]] = Feature(kind, curve, number, tuple(further), component, coordinate)
        text = _pattern(name).sub("0", text)
        if re.search(rf"(?<![\w.])(?=\S)(?:{name})(?<=\S)(?![\w.])", text):
            raise InputError(
                f"{curve} is a curve or a field, so name a number in it: {KINDS}, as in max({curve}); its value at a "
                f"place, as {curve}(0.5) or {curve}(40, 5); or where a curve crosses a level, as first({curve}, 20)."
            )
    return found


def _peak(places: np.ndarray, values: Array) -> Array:
    """Between two places, by a parabola through the three highest."""
    top = _first(values == values.max(axis=-1, keepdims=True))
    before, at, after = (_at(values, top + k) for k in (-1, 0, 1))
    bend = 2 * at - before - after
    is_inside = (top > 0) & (top < len(places) - 1) & (bend > 0)
    return _at(places, top + (after - before) / xp.where(is_inside, 2 * bend, np.inf))


def _crossing(places: np.ndarray, gaps: Array) -> Array:
    """Where the gaps first reach 0; or the last place, if they never do."""
    step = _first(gaps[..., :-1] * gaps[..., 1:] <= 0)
    before, after = _at(gaps, step), _at(gaps, step + 1)
    share = xp.abs(before / xp.where(before != after, before - after, 1))
    return _at(places, xp.minimum(step + share, len(places) - 1))


def _first(flags: Array) -> Array:
    """The index, as a float; or their number, if none is set. Like `_at` it is arithmetic, which a report can run."""
    return xp.min(xp.where(flags, 1.0 * np.arange(flags.shape[-1]), flags.shape[-1]), axis=-1)


def _at(values: Array, index: Array) -> Array:
    """Along the last axis, and linear between two entries."""
    return xp.sum(values * xp.maximum(1 - abs(np.arange(values.shape[-1]) - index[..., None]), 0), axis=-1)
