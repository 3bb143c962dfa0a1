"""`Fields`: a field for each run, with its mesh."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import TypeVar

import jax
import numpy as np

from jnll.data.arrays import Numbers, as_floats
from jnll.data.fields.cells import Cells
from jnll.data.fields.mesh import Mesh, Stencil
from jnll.errors import InputError

__all__ = ["Fields"]

MOST_IN_A_RUN = 5_000_000  # values
MOST_NUMBERS = 250_000_000  # over all runs, the nodes' coordinates included
OTHER_UNIT = 20  # times the usual extent of a mesh, or its inverse

Part = TypeVar("Part", np.ndarray, Cells)


@jax.tree_util.register_static
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Fields:
    """A field for each run, or one measured field, in the user's units.

    Args:
        points: the nodes `(nodes, dims)`, with up to four coordinates. If they move or the mesh is made anew, give
            each run's own, as `(rows, nodes, dims)` or a list. None is for values without coordinates.
        values: `(rows, nodes)`, or `(rows, nodes, components)` for vectors, or a list with each run's own; or those
            of one run. There may be one for each cell instead. NaN or a mask marks where a run has no value.
        cells: `(cells, nodes of each)` indices from 0, in VTK's order; or a dictionary of such by VTK's number for
            their type, as PyVista's `cells_dict`; or a list with each run's own.
        times: `(times,)` increasing, if the values are `(rows, times, nodes)`. The time is then a last coordinate.

    The attributes `points` and `cells` are tuples, with one entry for all runs or one for each. `values` has one for
    each run, which is None if that run has no field.

    >>> square = [[0, 0], [1, 0], [1, 1], [0, 1]]
    >>> Fields(square, [[1, 2, 3, 2], [2, 4, 6, 4]], cells=[[0, 1, 2, 3]])
    Fields(2 runs, 4 nodes)
    """

    points: tuple[np.ndarray, ...]
    values: tuple[np.ndarray | None, ...]
    cells: tuple[Cells, ...]
    times: np.ndarray | None

    def __init__(self, points: Numbers, values: Numbers, cells: Numbers = None, *, times: Numbers = None) -> None:
        points, cells = _for_each_run(points), _for_each_run(cells)
        given = {"points": len(points), "cells": len(cells)}
        if not points and (cells or times is not None):
            raise InputError("Cells and times need points.")
        points = _shared([_checked_points(one, row) for row, one in enumerate(points)])
        cells = _shared([Cells.of(one, points[row % len(points)]) for row, one in enumerate(cells)])
        counts = [len(one) for one in (*points[:1], *(own.types for own in cells[:1]))]
        values = _runs_in(values, counts, has_times=times is not None)
        _require_within_limits(values, points)
        for what, count in given.items():
            if count not in (0, 1, len(values)):
                raise InputError(f"There are {what} for {count} runs, and values for {len(values)}.")

        values = tuple(None if run is None else _kept(run, "values") for run in values)
        first = next(run for run in values if run is not None)
        if times is None and counts and first.ndim > 1 and len(first) not in counts and first.shape[1] in counts:
            times = np.arange(len(first))
        vars(self).update(points=points, values=values, cells=cells, times=_checked_times(times))
        self._require_sound()

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Numbers) -> "Fields":
        """Some of the runs. They share their arrays with these."""
        rows = np.ravel(np.arange(len(self))[rows])
        points, cells = (own if len(own) < 2 else tuple(own[row] for row in rows) for own in (self.points, self.cells))
        values, meshes = (tuple(own[row] for row in rows) for own in (self.values, self.meshes))
        some = object.__new__(Fields)
        vars(some).update(
            points=points, values=values, cells=cells, times=self.times, meshes=meshes, components=self.components
        )
        return some

    def __repr__(self) -> str:
        return f"Fields({len(self)} run{'s' * (len(self) != 1)}, {self.size_in_words})"

    @property
    def size_in_words(self) -> str:
        """Such as "1,200 to 1,350 nodes"."""
        counts = sorted({len(mesh.points) for mesh in self.meshes})
        sizes = f"{counts[0]:,}" + f" to {counts[-1]:,}" * (len(counts) > 1)
        return f"{sizes} {'cells' if self.meshes[0].is_on_cells else 'nodes'}"

    @cached_property
    def meshes(self) -> tuple[Mesh, ...]:
        """Each run's. Values without coordinates lie in a row."""
        row, first = next((row, run) for row, run in enumerate(self.values) if run is not None)
        points = self.points or (np.arange(first.size, dtype=float)[:, None],)
        cells = self.cells or (None,)
        is_on_cells = bool(self.cells) and first.shape[self.times is not None] != len(points[row % len(points)])
        count = max(len(points), len(cells))
        distinct = [Mesh(points[k % len(points)], cells[k % len(cells)], is_on_cells) for k in range(count)]
        return tuple(distinct[row % count] for row in range(len(self)))

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the first run's values."""
        return next(run.shape for run in self.values if run is not None)

    @cached_property
    def components(self) -> int:
        """Of each value. A scalar has one."""
        return prod(self.shape[1 + (self.times is not None) :]) if self.points else 1

    @property
    def dims(self) -> int:
        """The coordinates of a point, with any time."""
        return self.meshes[0].nodes.shape[1] + (self.times is not None) if self.points else 0

    @property
    def letters(self) -> str:
        """The names of those coordinates, such as "xyt"."""
        return "xyzt"[: self.dims] if self.times is None else "xyz"[: self.dims - 1] + "t"

    def is_known(self, row: int) -> np.ndarray:
        """Whether a run has each of its flattened values."""
        return ~np.isnan(self.grid(row).ravel())

    def grid(self, row: int) -> np.ndarray:
        """One run's values, as `(times, nodes, components)`."""
        run, shape = self.values[row], self.grid_shape(self.meshes[row])
        return np.full(shape, np.nan) if run is None else run.reshape(shape)

    def grid_shape(self, mesh: Mesh) -> tuple[int, int, int]:
        return 1 if self.times is None else len(self.times), len(mesh.points), self.components

    def coordinates(self, points: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """`(p, dims in space + 2)` the point, the time and the component of some values, by their flat indices."""
        times = np.zeros(1) if self.times is None else self.times
        time, node, component = np.unravel_index(indices, (len(times), len(points), self.components))
        return np.column_stack([points[node], times[time], component])

    def points_of(self, mesh: Mesh) -> np.ndarray:
        """`(times × points, dims)` where the values on a mesh lie, as a user would give them."""
        if mesh.nodes.shape[1] != self.meshes[0].nodes.shape[1]:
            raise InputError(f"The points have {mesh.nodes.shape[1]} coordinates, and the field has {self.letters}.")
        firsts = np.arange(0, np.prod(self.grid_shape(mesh)), self.components)
        return self.coordinates(mesh.points, firsts)[:, : self.dims]

    def coordinates_at(self, at: Numbers) -> np.ndarray:
        """As `coordinates`, for each component at each of a user's points `(p, dims)`."""
        if not self.points:
            raise InputError("This field has no coordinates. Give its points to jnll.Fields.")
        points = np.atleast_2d(as_floats(at, "at"))
        if self.dims == 2 and points.shape[1:] == (3,) and not points[:, 2].any():  # files give a plane a z of 0
            points = points[:, :2]
        if self.letters == "xyz" and points.shape[1:] == (2,) and not self.meshes[0].nodes[:, 2].any():
            points = np.pad(points, ((0, 0), (0, 1)))
        if points.shape[1:] != (self.dims,) or not len(points) or not np.isfinite(points).all():
            with_time = ", the last of which is the time" * (self.times is not None)
            raise InputError(f"A point of this field is {self.dims} finite coordinates{with_time}.")
        if self.times is None:
            points = np.column_stack([points, np.zeros(len(points))])
        components = np.tile(np.arange(self.components), len(points))
        return np.column_stack([np.repeat(points, self.components, axis=0), components])

    def stencil(self, mesh: Mesh, coordinates: np.ndarray) -> Stencil:
        """For a run's flattened values on this mesh. It is linear in the time too."""
        nodes, weights, is_inside = mesh.stencil(coordinates[:, :-2])
        time, component = coordinates[:, -2], coordinates[:, -1:].astype(int)
        if self.times is not None:
            step = np.interp(time, self.times, np.arange(len(self.times)))[:, None]
            before, share = np.floor(step).astype(int), step % 1
            after = np.minimum(before + 1, len(self.times) - 1)
            nodes = np.hstack([nodes + len(mesh.points) * own for own in (before, after)])
            weights = np.hstack([weights * (1 - share), weights * share])
            is_inside = is_inside & (self.times[0] <= time) & (time <= self.times[-1])
        return Stencil(nodes * self.components + component, weights, is_inside)

    def interpolated(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`(rows, p)` each run's values at these `coordinates`, and whether those lie within its part."""
        stencils = {mesh: self.stencil(mesh, coordinates) for mesh in dict.fromkeys(self.meshes)}
        values = [stencils[mesh](self.grid(row).ravel()) for row, mesh in enumerate(self.meshes)]
        return np.array(values), np.array([stencils[mesh].is_inside for mesh in self.meshes])

    def _require_sound(self) -> None:
        known = {row: run for row, run in enumerate(self.values) if run is not None}
        first, steps = next(iter(known.values())), () if self.times is None else self.times.shape
        for row, run in known.items():
            mesh, wanted = self.meshes[row], first.shape
            if self.points:
                wanted = (*steps, len(mesh.points), *first.shape[1 + len(steps) :])
            if run.shape != wanted:
                raise InputError(
                    f"The values of {_run(row)} have the shape {run.shape}, where its mesh needs {wanted}. "
                    "Runs on different meshes each need their own points."
                )
            if np.isinf(run).any():
                raise InputError(f"The field of {_run(row)} is infinite. Use NaN where there is no value.")
            if mesh.nodes.shape[1] != self.meshes[0].nodes.shape[1]:
                raise InputError(f"The points of {_run(row)} have another number of coordinates than the first's.")
        if (odd := in_another_unit(self.points)) is not None:
            raise InputError(f"The mesh of {_run(odd)} is far larger or smaller than the others. Check its unit.")


def stacked_fields(parts: Sequence[Fields | None]) -> Fields:
    """All their runs in order. None stands for a run that has no field."""
    first = next(part for part in parts if part is not None)
    meshes: list[Mesh] = []
    values: list[np.ndarray | None] = []
    for part in parts:
        if part is not None and not np.array_equal(part.times, first.times):  # type: ignore[arg-type]
            raise InputError(f"The field of {_run(len(values))} has other times than the first.")
        meshes += first.meshes[:1] if part is None else part.meshes
        values += [None] if part is None else part.values
    cells = [mesh.cells for mesh in meshes] if all(mesh.cells for mesh in meshes) else None
    points = [mesh.nodes if cells else mesh.points for mesh in meshes] if first.points else None
    return Fields(points, tuple(values), cells, times=first.times)


def in_another_unit(points: Sequence[np.ndarray]) -> int | None:
    """The first of some meshes whose extent is far from the usual one, as that in millimetres is among metres."""
    extents = np.array([np.ptp(own, axis=0).max() for own in points] or [1])
    is_odd = abs(np.log(extents / np.quantile(extents, 0.5, method="lower"))) > np.log(OTHER_UNIT)
    return int(is_odd.argmax()) if is_odd.any() else None


def _run(row: int) -> str:
    return f"run {row} (counting from 0)"


def _for_each_run(given: Numbers) -> list:
    """Points or cells, as a list with one table for all runs or with one for each."""
    if given is None or isinstance(given, Cells | Mapping):
        return [given] if given else []
    if not np.iterable(given):
        raise InputError(f"Fields take points and cells as arrays or lists, and not {given!r}.")
    tables: Numbers = np.asarray(given) if hasattr(given, "columns") else given
    first = next((one for one in tables if one is not None), None)
    is_table = isinstance(first, Cells | Mapping) or (np.iterable(first) and np.iterable(next(iter(first), None)))
    return [first if one is None else one for one in tables] if is_table or first is None else [tables]


def _runs_in(values: Numbers, counts: list[int], has_times: bool) -> Sequence:
    """Each run's values. They are those of one run if only that suits the counts of the first nodes and cells."""
    values = np.asarray(values) if hasattr(values, "columns") else values
    first = next((run for run in values if run is not None), None) if np.iterable(values) else None
    if first is None:
        raise InputError("Fields need values: an array, or a list with each run's own.")
    shape = len(values), *np.shape(first)
    sizes_of_one, sizes_of_each = shape[has_times : has_times + 1], shape[has_times + 1 :]
    suits_only_one = set(sizes_of_one) & set(counts) and not set(sizes_of_each) & set(counts)
    return [values] if len(shape) == 1 or suits_only_one else values


def _require_within_limits(values: Sequence, points: Sequence[np.ndarray]) -> None:
    sizes = [np.size(run) for run in values]
    if len(points) > 1 and (most := max(own.size for own in points)) > MOST_IN_A_RUN:  # they are one more field
        raise InputError(f"The nodes of a run have {most:,} coordinates, past the limit of {MOST_IN_A_RUN:,}.")
    if max(sizes) > MOST_IN_A_RUN:
        raise InputError(f"A run has {max(sizes):,} values, past the limit of {MOST_IN_A_RUN:,}.")
    total = sum(sizes) + sum(own.size for own in points)
    if total > MOST_NUMBERS:
        raise InputError(f"The runs and their nodes are {total:,} numbers, past the limit of {MOST_NUMBERS:,}.")


def _kept(given: Numbers, what: str) -> np.ndarray:
    """Floats that cannot change, in float32 if they came so. An array that is such already is not copied."""
    if type(given) is np.ndarray and given.dtype in (np.float32, np.float64):
        if not given.flags.writeable and not isinstance(given.base, np.ndarray):
            return given
        array = given.copy()
    else:
        array = as_floats(given, what).copy()
    array.flags.writeable = False
    return array


def _checked_points(given: Numbers, row: int) -> np.ndarray:
    points = _kept(np.c_[given] if np.ndim(given) == 1 else given, "points")
    if points.ndim != 2 or not 1 <= points.shape[1] <= 4:
        raise InputError(f"points must have the shape (nodes, dims), with up to 4 coordinates, not {points.shape}.")
    if not np.isfinite(points).all():
        raise InputError(f"The points of {_run(row)} must be finite.")
    return points if points.dtype == float else _kept(points.astype(float), "points")


def _checked_times(given: Numbers) -> np.ndarray | None:
    times = None if given is None else _kept(given, "times")
    if times is not None and (times.ndim != 1 or len(times) < 2 or not np.all(np.diff(times) / np.ptp(times) > 0)):
        raise InputError("times must be two or more finite numbers that increase.")
    return times


def _shared(parts: list[Part]) -> tuple[Part, ...]:
    """Only the first, if all are equal."""
    arrays = [part.nodes if isinstance(part, Cells) else part for part in parts]
    return tuple(parts[:1] if all(one is arrays[0] or np.array_equal(one, arrays[0]) for one in arrays) else parts)
