"""What a text can do with a curve: windows, values at places, summaries and crossings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jnll.data.curves import SAME_PLACE, Curves, interpolated
from jnll.errors import InputError
from jnll.numerics.arrays import Array, Scalar, xp


class NoValue(InputError):
    """One run lacks what a feature needs, as it does if it ends too early."""


@dataclass(frozen=True)
class Curve:
    """One run's curve, or any number of predicted ones, which may be traced. Between its places it is linear.

    A run raises `NoValue` if its missing places could change a result. A prediction has none, and checks nothing.
    """

    places: np.ndarray  # (m,)
    values: Array  # (..., m)
    is_log: bool  # whether it is linear in the logarithm of the places instead
    missing: np.ndarray | None = None  # of a run: the places at which it should have a value, and has none

    @classmethod
    def of_runs(cls, curves: Curves) -> list["Curve | None"]:
        """Each as it was given, or None if it is empty. If most runs end early, their ends do not count as missing."""
        values = np.atleast_2d(curves.values)
        is_known = ~np.isnan(values)
        most_end_early = 2 * np.sum(is_known[:, 0] & is_known[:, -1]) < is_known.any(axis=1).sum()

        def of_run(row: int) -> Curve:
            run = np.array([curves.axis, values[row]]) if curves.whole is None else curves.whole[row]
            places, own = run[:, ~np.isnan(run[1])]
            missing = curves.axis[~is_known[row]]
            is_gap = (places[0] < missing) & (missing < places[-1])
            return cls(places, own, curves.log, missing[is_gap | (not most_end_early)])

        return [of_run(row) if is_known[row].sum() > 1 else None for row in range(len(values))]

    @classmethod
    def combined(cls, function: Callable[..., Array], *arguments: "Curve | Scalar") -> "Curve":
        """Arithmetic, at every place of any of the curves, within the stretch that they all have."""
        curves = [one for one in arguments if isinstance(one, Curve)]
        start, end = max(one._ends[0] for one in curves), min(one._ends[1] for one in curves)
        if not start < end:
            raise NoValue("Its curves share no stretch of their axes.")
        windows = [one.window(start, end) for one in curves]
        places = np.unique(np.concatenate([one.places for one in windows]))
        is_known = np.all([(one.places[0] <= places) & (places <= one.places[-1]) for one in windows], axis=0)
        if len(places := places[is_known]) < 2:
            raise NoValue("The runs have no values there.")
        aligned = iter([one._on(places) for one in windows])
        values = function(*(next(aligned) if isinstance(one, Curve) else _column(one) for one in arguments))
        gaps = [one.missing for one in windows if one.missing is not None]
        is_run, is_log = len(gaps) == len(windows), max(windows, key=lambda one: len(one.places)).is_log
        if is_run and np.isnan(values).any():
            raise NoValue(f"It has no value at {places[np.isnan(values)][0]:g}.")
        return cls(places, values, is_log, np.concatenate(gaps) if is_run else None)

    def axis(self) -> Self:
        return replace(self, values=self.places)

    def window(self, start: float, end: float) -> Self:
        """Its stretch between two places, either of which may be infinite."""
        start, end = (own if np.isinf(given) else given for given, own in zip((start, end), self._ends, strict=True))
        self._require_on_axis(start)
        self._require_on_axis(end)
        if self.missing is None:
            return self._cut(start, end)
        return replace(self._cut(start, end), missing=self.missing[(start <= self.missing) & (self.missing <= end)])

    def at(self, place: Scalar) -> Array:
        own = self._scaled(self.places)
        wanted = self._scaled(xp.clip(place, self.places[0], self.places[-1]))
        index = xp.sum(xp.clip((_column(wanted) - own[:-1]) / np.diff(own), 0, 1), axis=-1)
        if self.missing is not None:
            self._require_on_axis(place := float(place))
            before, after = self.places[[int(np.floor(index)), int(np.ceil(index))]]
            self._require_whole(before, after, place)
        return _at(self.values, index)

    def max(self) -> Array:
        return xp.max(self._all_values, axis=-1)

    def min(self) -> Array:
        return xp.min(self._all_values, axis=-1)

    def integral(self) -> Array:
        """By the trapezoidal rule."""
        return self._all_values @ np.convolve(np.diff(self.places), [0.5, 0.5])

    def mean(self) -> Array:
        return self.integral() / np.ptp(self.places)

    def rms(self) -> Array:
        return xp.sqrt(replace(self, values=self.values**2).mean())

    def argmax(self) -> Array:
        """Between two places, by a parabola through the highest value and its two neighbours."""
        values, places = self._all_values, self._scaled(self.places)
        top = _first(values == values.max(axis=-1, keepdims=True))
        rise, fall = (_at(values, top) - _at(values, top + side) for side in (-1, 1))
        before, after = (abs(_at(places, top) - _at(places, top + side)) / np.ptp(places) for side in (-1, 1))
        bend = after * rise + before * fall
        is_inside = (top > 0) & (top < len(places) - 1) & (bend > 0)
        shift = (after**2 * rise - before**2 * fall) / xp.where(is_inside, 2 * bend, np.inf)
        return self._unscaled(_at(places, top) + np.ptp(places) * shift)

    def argmin(self) -> Array:
        return replace(self, values=-self.values).argmax()

    def first_zero(self) -> Array:
        """The first place at which it reaches 0 from either side; or the end of the axis, if it never does."""
        return self._first_place(xp.sign(self.values[..., :1]) * self.values <= 0, direction=1)

    def last_zero(self) -> Array:
        return self._first_place(xp.sign(self.values[..., -1:]) * self.values <= 0, direction=-1)

    def first_positive(self, order: str) -> Array:
        """The first place at which 0 is "<" or "<=" its value; or the end of the axis, if there is none."""
        return self._first_place(self.values > 0 if order == "<" else self.values >= 0, direction=1)

    def last_positive(self, order: str) -> Array:
        return self._first_place(self.values > 0 if order == "<" else self.values >= 0, direction=-1)

    def _first_place(self, is_reached: Array, direction: int) -> Array:
        """Where it passes 0 on the way to the first of the marked places, from the start or else from the end."""
        places, values = self.places[::direction], self.values[..., ::direction]
        first = _first(is_reached[..., ::direction])
        before, after = _at(values, first - 1), _at(values, first)
        index = xp.clip(first - xp.abs(after / xp.where(before != after, after - before, 1)), 0, len(places) - 1)
        if self.missing is not None:  # only the stretch that was searched must be whole
            stop = places[int(first)] if first < len(places) else direction * np.inf
            self._require_whole(-direction * np.inf, stop, allows_gaps=True)
        return self._unscaled(_at(self._scaled(places), index))

    @property
    def _ends(self) -> tuple[float, float]:
        """Of its axis, with any missing places."""
        places = self.places if self.missing is None else np.append(self.places, self.missing)
        return places.min(), places.max()

    @property
    def _all_values(self) -> Array:
        self._require_whole(-np.inf, np.inf, allows_gaps=True)
        return self.values

    def _scaled(self, places: Scalar) -> Array:
        return xp.log(places) if self.is_log else xp.asarray(places)

    def _unscaled(self, places: Array) -> Array:
        return xp.exp(places) if self.is_log else places

    def _on(self, places: np.ndarray) -> Array:
        """Its values at other places. Predictions are interpolated by a matrix, so that they can be traced."""
        if np.array_equal(places, self.places):
            return self.values
        wanted, own = np.asarray(self._scaled(places)), np.asarray(self._scaled(self.places))
        if self.missing is None:
            return self.values @ interpolated(wanted, own, np.eye(len(own)))
        return interpolated(wanted, own, np.asarray(self.values))

    def _cut(self, start: float, end: float) -> Self:
        start, end = np.clip([start, end], self.places[0], self.places[-1])
        if (start, end) == (self.places[0], self.places[-1]):
            return self
        if not start < end:
            raise NoValue("Its window is empty.")
        inside = slice(np.searchsorted(self.places, start, "right"), np.searchsorted(self.places, end))
        first, last = (_column(replace(self, missing=None).at(place)) for place in (start, end))
        values = xp.concatenate([first, self.values[..., inside], last], axis=-1)
        return replace(self, places=np.hstack([start, self.places[inside], end]), values=values)

    def _require_on_axis(self, place: float) -> None:
        start, end = self._ends
        if not abs(place - np.clip(place, start, end)) <= SAME_PLACE * (end - start):
            raise NoValue(f"{place:g} lies beyond the axis, which runs from {start:g} to {end:g}.")

    def _require_whole(self, *places: float, allows_gaps: bool = False) -> None:
        """From the least of these places to the greatest. A gap is one that lies between two known places."""
        if self.missing is not None:
            is_gap = (self.places[0] < self.missing) & (self.missing < self.places[-1])
            if np.any((min(places) <= self.missing) & (self.missing <= max(places)) & ~(is_gap & allows_gaps)):
                raise NoValue("The runs have no values there.")


def _column(numbers: Scalar) -> Array:
    """Numbers `(...)`, so that they broadcast against curves `(..., m)`."""
    return xp.asarray(numbers)[..., None]


def _first(flags: Array) -> Array:
    """The index, as a float; or their number, if none is set. A report's script can run this, but no argmax."""
    return xp.min(xp.where(flags, 1.0 * np.arange(flags.shape[-1]), flags.shape[-1]), axis=-1)


def _at(values: Array, index: Array) -> Array:
    """Along the last axis, and linear between two entries."""
    weights = 1 - abs(np.arange(values.shape[-1]) - _column(index))
    return xp.sum(xp.where(weights > 0, values, 0) * weights, axis=-1)
