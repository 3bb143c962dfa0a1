"""Outputs that are curves, such as waveforms and spectra."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jnll.data.arrays import Numbers, as_floats
from jnll.errors import InputError, warn

__all__ = ["Curves"]

MOST_PLACES = 2000  # on a shared axis. A finer one is thinned.
SAME_PLACE = 1e-9  # as a share of the axis
EVENER = 0.5  # an axis is logarithmic if its steps vary less than this share as much in the logarithm


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Curves:
    """A curve for each run, or one measured curve, in the user's units.

    Args:
        axis: `(m,)` increasing places, such as times, that all runs share; or a list with each run's own.
        values: `(rows, m)`, with NaN after a run has ended; or a list with each run's own; or `(m,)` for one curve,
            whose values are averaged where it has a place twice.
        grad: their derivatives by the inputs, `(rows, m, n)` or a list of `(m, n)`, if there are any.
        log: whether to interpolate in the logarithm of the axis. By default, if its places are spread evenly in that.

    Runs with their own axes are interpolated onto a shared one, of at most 2,000 places, with their extremes kept.
    `axis`, `values` and `grad` then hold that form. `whole` keeps the runs as they were given, for their features:
    `(rows, 2, longest)` places and values, padded with NaN. It is None if nothing was interpolated.

    >>> sag = Curves([[0, 1, 2], [0, 1]], [[0, 3, 4], [0, 2]])
    >>> sag.axis, sag.values[1]
    (array([0., 1., 2.]), array([ 0.,  2., nan]))
    """

    axis: np.ndarray
    values: np.ndarray
    grad: np.ndarray | None
    log: bool
    whole: np.ndarray | None

    def __init__(self, axis: Numbers, values: Numbers, grad: Numbers = None, *, log: bool | None = None) -> None:
        is_one = _is_flat(values)
        runs = [as_floats(run, "values") for run in ([values] if is_one else _rows(values))]
        axes = [as_floats(own, "axis") for own in ([axis] if _is_flat(axis) else _rows(axis))]
        if is_one and grad is None and axes[0].shape == runs[0].shape and np.all(np.diff(axes[0]) >= 0):
            axes[0], place_of = np.unique(axes[0], return_inverse=True)  # an instrument may give a place twice
            runs[0] = np.bincount(place_of, runs[0]) / np.bincount(place_of)
        _require_sound(axes, runs)
        slopes = None if grad is None else [as_floats(own, "grad") for own in ([grad] if is_one else grad)]
        if slopes is not None and [own.shape[:-1] for own in slopes] != [run.shape for run in runs]:
            raise InputError("The gradients of curves must have the shape of their values, and a last axis of inputs.")
        longest = max(axes, key=len)
        if log and min(own[0] for own in axes) <= 0:
            raise InputError("A logarithmic axis must be positive.")
        log = min(own[0] for own in axes) > 0 and is_even_in_logs(longest) if log is None else bool(log)

        shared = _shared_axis(axes, most=np.inf if is_one else MOST_PLACES)
        if len(longest) > len(shared) == MOST_PLACES:
            warn(
                f"Curves of up to {len(longest):,} places are thinned to {MOST_PLACES:,} for their model. "
                "The runs' features, such as a mean or a crossing, still come from all places."
            )
        whole = None
        if not all(np.array_equal(own, shared) for own in axes):
            axes = (axes * len(runs))[: len(runs)]
            whole = _padded([np.array(pair) for pair in zip(axes, runs, strict=True)])
            scaled = [np.log(own) if log else own for own in (shared, *axes)]
            runs = [_resampled(scaled[0], own, run) for own, run in zip(scaled[1:], runs, strict=True)]
            if slopes:
                slopes = [
                    interpolated(scaled[0], own, slope.T).T for own, slope in zip(scaled[1:], slopes, strict=True)
                ]
        arrays = [None if rows is None else np.array(rows[0] if is_one else rows) for rows in (runs, slopes)]
        vars(self).update(axis=shared, values=arrays[0], grad=arrays[1], log=log, whole=whole)

    def __len__(self) -> int:
        return len(np.atleast_2d(self.values))

    def __getitem__(self, rows: Numbers) -> "Curves":
        own = Curves(self.axis, self.values[rows], None if self.grad is None else self.grad[rows], log=self.log)
        return with_whole(own, None if self.whole is None else self.whole[np.ravel(np.arange(len(self))[rows])])

    def on(self, axis: "Axis") -> "Curves":
        """The same runs at the places of another axis, with NaN beyond their own."""
        wanted, own = axis.unit(), axis.unit(self.axis)
        values = interpolated(wanted, own, np.atleast_2d(self.values))
        grad = None if self.grad is None else interpolated(wanted, own, self.grad.mT).mT
        return with_whole(Curves(axis.places, values, grad, log=axis.is_log), _as_given(self))

    def __repr__(self) -> str:
        return f"Curves({len(self)} of {len(self.axis)} places, from {self.axis[0]:g} to {self.axis[-1]:g})"


def stacked_curves(parts: Sequence[Curves | None]) -> Curves:
    """All their runs in order. None stands for a run that has no curve."""
    known = [part for part in parts if part is not None]
    n = next((part.grad.shape[-1] for part in known if part.grad is not None), 0)
    axes, runs, slopes, whole = [], [], [], []
    for part in parts:
        own = part or Curves(known[0].axis, np.full(len(known[0].axis), np.nan))
        values = np.atleast_2d(own.values)
        axes += [own.axis] * len(values)
        runs += list(values)
        whole += list(_as_given(own))
        slopes += list(np.full((*values.shape, n), np.nan) if own.grad is None else own.grad.reshape(*values.shape, n))
    stacked = Curves(axes, runs, slopes if n else None, log=all(part.log for part in known))
    return with_whole(stacked, _padded(whole)) if any(part.whole is not None for part in known) else stacked


def with_whole(curves: Curves, whole: np.ndarray | None) -> Curves:
    """The same curves, known to have been interpolated from these runs."""
    found = copy(curves)
    vars(found).update(whole=whole)
    return found


class Axis(NamedTuple):
    """The places of a named curve. In `Samples`, the curve is a column for each place."""

    name: str
    places: tuple[float, ...]
    is_log: bool
    whole: np.ndarray | None = None  # as in `Curves`, with a row for each run of the samples

    @classmethod
    def of(cls, name: str, curves: Curves) -> "Axis":
        return cls(name, tuple(curves.axis.tolist()), curves.log, curves.whole)

    @property
    def kind(self) -> str:
        return "curve"

    @property
    def size(self) -> dict[str, int]:
        return {"places": len(self.places)}

    @property
    def description(self) -> str:
        return f"a curve of {len(self.places)} places"

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}({place:.12g})" for place in self.places]

    @property
    def probes(self) -> list[str]:
        """Three places that can stand for the whole curve."""
        return list(dict.fromkeys(self.columns[len(self.places) * quarter // 4] for quarter in (1, 2, 3)))

    def unit(self, places: Numbers = None) -> np.ndarray:
        """Some places, by default all its own, on a scale from 0 at the axis's start to 1 at its end."""
        scale = np.log if self.is_log else np.asarray
        start, end = scale([self.places[0], self.places[-1]])
        return (scale(self.places if places is None else places) - start) / (end - start)

    def interpolation(self, at: Numbers) -> tuple[np.ndarray, np.ndarray]:
        """The indices `(q,)` of the places next to some others `(p,)`, and the weights `(q, p)` of their values."""
        wanted, (start, end) = np.ravel(as_floats(at, "at")), (self.places[0], self.places[-1])
        clipped = wanted.clip(start, end)
        if len(beyond := wanted[~(abs(wanted - clipped) <= SAME_PLACE * (end - start))]):
            raise InputError(
                f"{beyond[0]:g} lies beyond the axis of {self.name}, which runs from {start:g} to {end:g}."
            )
        index = np.interp(self.unit(clipped), self.unit(), np.arange(len(self.places)))
        index = np.where(abs(index - index.round()) < SAME_PLACE**0.5, index.round(), index)
        columns = np.union1d(np.floor(index), np.ceil(index)).astype(int)
        return columns, np.maximum(1 - abs(columns[:, None] - index), 0)


def interpolated(wanted: np.ndarray, own: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Values `(..., m)` at their own places, linearly at the wanted ones. Beyond their own they are NaN."""
    clipped = wanted.clip(own[0], own[-1])
    places = np.where(abs(wanted - clipped) <= SAME_PLACE * np.ptp(wanted), clipped, wanted)
    return np.apply_along_axis(lambda run: np.interp(places, own, run, np.nan, np.nan), -1, values)


def _as_given(curves: Curves) -> np.ndarray:
    """`(rows, 2, longest)` the places and the values of each run, before any interpolation."""
    if curves.whole is not None:
        return curves.whole
    return np.array([[curves.axis, run] for run in np.atleast_2d(curves.values)])


def _padded(runs: list[np.ndarray]) -> np.ndarray:
    """Runs of `(2, length)` as one array, with NaN after the end of the shorter ones."""
    longest = max(run.shape[1] for run in runs)
    return np.array([np.pad(run, ((0, 0), (0, longest - run.shape[1])), constant_values=np.nan) for run in runs])


def _is_flat(given: Numbers) -> bool:
    first = _rows(given)[:1]
    return not first or np.ndim(first[0]) == 0


def _rows(given: Numbers) -> list:
    try:
        return list(np.asarray(given) if hasattr(given, "columns") else given)
    except TypeError:
        raise InputError(f"Curves take an axis and values, each an array or a list, and not {given!r}.") from None


def _require_sound(axes: list[np.ndarray], runs: list[np.ndarray]) -> None:
    if len(axes) not in (1, len(runs)):
        raise InputError(f"There are {len(axes)} axes for {len(runs)} curves.")
    for row, own in enumerate(axes):
        whose = f"The axis of run {row} (counting from 0)" if len(axes) > 1 else "The axis"
        if own.ndim != 1 or len(own) < 2 or not np.isfinite(own).all():
            raise InputError(f"{whose} must be two or more finite numbers.")
        if (falls := np.diff(own) <= 0).any():
            k = falls.argmax()
            raise InputError(f"{whose} does not increase: {own[k + 1]:g} follows {own[k]:g}.")
    for row, run in enumerate(runs):
        if run.shape != (own := axes[row % len(axes)]).shape:
            raise InputError(
                f"Run {row} (counting from 0) has {run.size} values for {len(own)} places. "
                "Curves of unequal length each need their own axis, or NaN after their end."
            )
        if len(places := own[np.isinf(run)]):
            raise InputError(f"Run {row} (counting from 0) is infinite at {places[0]:g}.")


def is_even_in_logs(axis: np.ndarray) -> bool:
    """Whether rising, positive numbers are spread far more evenly in their logarithm."""
    plain, logged = (np.std(steps) / np.mean(steps) for steps in (np.diff(axis), np.diff(np.log(axis))))
    return bool(logged < EVENER * plain)


def _shared_axis(axes: list[np.ndarray], most: float) -> np.ndarray:
    """All their places, if those are few. Or else twice as many as the longest has, as dense as theirs are."""
    pooled, longest = np.sort(np.concatenate(axes)), max(map(len, axes))
    distinct = pooled[np.append(True, np.diff(pooled) > SAME_PLACE * np.ptp(pooled))]
    if len(axes) == 1 and len(pooled) <= most:
        return pooled
    if len(distinct) <= (count := int(min(2 * longest, most))):
        return distinct
    shares = (np.arange(len(distinct)) / (len(distinct) - 1) + 0.1 * (distinct - distinct[0]) / np.ptp(distinct)) / 1.1
    return np.interp(np.linspace(0, 1, count), shares, distinct)


def _resampled(shared: np.ndarray, own: np.ndarray, run: np.ndarray) -> np.ndarray:
    """One run on the shared axis. Its lowest and its highest value each move to the nearest place, and so are kept."""
    values = interpolated(shared, own, run)
    if not np.isnan(values).all():
        for k in (np.nanargmin(run), np.nanargmax(run)):
            values[np.argmin(np.where(np.isnan(values), np.inf, abs(shared - own[k])))] = run[k]
    return values
