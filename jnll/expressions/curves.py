"""What a text can do with a curve: windows, values at places, summaries and crossings."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jnll.data.curves import SAME_PLACE, Curves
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
    is_output: bool = True  # and not from a file

    @classmethod
    def of_runs(cls, curves: Curves) -> list["Curve | None"]:
        """Each as it was given, or None if it is empty. If most runs end early, that is their way and no gap."""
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
        """Arithmetic, place by place. It covers the stretch that all curves have, at the finest output's places."""
        curves = [one for one in arguments if isinstance(one, Curve)]
        start, end = max(one._ends[0] for one in curves), min(one._ends[1] for one in curves)
        if not start < end:
            raise NoValue("Its curves share no stretch of their axes.")
        windows = [one.window(start, end) for one in curves]
        finest = max(windows, key=lambda one: (one.is_output, len(one.places)))
        if finest.missing is not None:  # a run that ends early ends the others too
            finest = replace(finest, missing=np.concatenate([one.missing for one in windows]))
            finest = finest._cut(max(one.places[0] for one in windows), min(one.places[-1] for one in windows))
        aligned = iter([one._on(finest.places) for one in windows])
        values = function(*(next(aligned) if isinstance(one, Curve) else _column(one) for one in arguments))
        if finest.missing is not None and np.isnan(values).any():
            raise NoValue(f"It has no value at {finest.places[np.isnan(values)][0]:g}.")
        return replace(finest, values=values)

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
        """Between two places, by a parabola through the three highest."""
        values = self._all_values
        top = _first(values == values.max(axis=-1, keepdims=True))
        before, at, after = (_at(values, top + k) for k in (-1, 0, 1))
        bend = 2 * at - before - after
        is_inside = (top > 0) & (top < len(self.places) - 1) & (bend > 0)
        return _at(self.places, top + (after - before) / xp.where(is_inside, 2 * bend, np.inf))

    def argmin(self) -> Array:
        return replace(self, values=-self.values).argmax()

    def first_zero(self) -> Array:
        """The first place at which it crosses 0; or the end of the axis, if it never does."""
        return self._crossing(direction=1, may_start_positive=True)

    def last_zero(self) -> Array:
        return self._crossing(direction=-1, may_start_positive=True)

    def first_positive(self) -> Array:
        """As `first_zero`, but the start of the axis if it is positive there."""
        return self._crossing(direction=1, may_start_positive=False)

    def last_positive(self) -> Array:
        return self._crossing(direction=-1, may_start_positive=False)

    def _crossing(self, direction: int, may_start_positive: bool) -> Array:
        places, values = self.places[::direction], self.values[..., ::direction]
        step = _first(xp.sign(values[..., :-1]) * xp.sign(values[..., 1:]) <= 0)
        before, after = _at(values, step), _at(values, step + 1)
        index = xp.minimum(step + xp.abs(before / xp.where(before != after, before - after, 1)), len(places) - 1)
        index = index if may_start_positive else index * (values[..., 0] < 0)
        if self.missing is not None:  # only the stretch that was searched must be whole
            stop = places[int(np.ceil(index))] if index < len(places) - 1 else direction * np.inf
            self._require_whole(-direction * np.inf, stop, allows_gaps=True)
        place = _at(self._scaled(places), index)
        return xp.exp(place) if self.is_log else place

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

    def _on(self, places: np.ndarray) -> Array:
        """Its values at other places. Only a curve that is not traced may have to be interpolated."""
        if np.array_equal(places, self.places):
            return self.values
        return np.asarray(np.interp(self._scaled(places), self._scaled(self.places), self.values))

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
        """Over the span of these places. A gap is a stretch that is missing between two known places."""
        if self.missing is not None:
            is_gap = (self.places[0] < self.missing) & (self.missing < self.places[-1])
            if np.any((min(places) <= self.missing) & (self.missing <= max(places)) & ~(is_gap & allows_gaps)):
                raise NoValue("The runs have no values there.")


def _column(numbers: Scalar) -> Array:
    """Numbers `(...)`, so that they broadcast against curves `(..., m)`."""
    return xp.asarray(numbers)[..., None]


def _first(flags: Array) -> Array:
    """The index, as a float; or their number, if none is set. Like `_at` it is arithmetic, which a report can run."""
    return xp.min(xp.where(flags, 1.0 * np.arange(flags.shape[-1]), flags.shape[-1]), axis=-1)


def _at(values: Array, index: Array) -> Array:
    """Along the last axis, and linear between two entries."""
    weights = 1 - abs(np.arange(values.shape[-1]) - _column(index))
    return xp.sum(xp.where(weights > 0, values, 0) * weights, axis=-1)
