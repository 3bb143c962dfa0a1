"""What a text can do with a field: components, values at points, and summaries over all of a run's nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jnll.data.fields.mesh import Mesh
from jnll.data.fields.runs import Fields
from jnll.errors import InputError
from jnll.expressions.curves import NoValue


@dataclass(frozen=True)
class Field:
    """One run's field. A vector stands for its length, unless a component is picked."""

    runs: Fields  # that it is one of
    mesh: Mesh
    grid: np.ndarray  # (times, nodes, components), with NaN where there is no value

    @classmethod
    def of_run(cls, runs: Fields, row: int) -> Self | None:
        return None if runs.values[row] is None else cls(runs, runs.meshes[row], runs.grid(row))

    @classmethod
    def combined(cls, function: Callable[..., np.ndarray], *arguments: "Field | float") -> "Field":
        """Arithmetic, node by node."""
        first, *others = fields = [one for one in arguments if isinstance(one, Field)]
        if any(len(one.grid) != len(first.grid) or not np.array_equal(one._points, first._points) for one in others):
            raise InputError("Its fields have other nodes or times.")
        values = function(*(one._values if isinstance(one, Field) else one for one in arguments))
        if np.any(np.isnan(values) & ~np.isnan([one._values for one in fields]).any(axis=0)):
            raise NoValue("It has no value at some nodes.")
        return replace(first, grid=values.reshape(*first.grid.shape[:2], 1))

    def component(self, index: float) -> Self:
        if index >= (count := self.grid.shape[-1]):
            raise InputError(f"The field has no component {index:g}: it has {count}, counted from 0.")
        return replace(self, grid=self.grid[..., [int(index)]])

    def at(self, *point: float) -> float:
        indices, weights, is_inside = self.runs.stencil(self.mesh, self.runs.coordinates_at(point)[:1])
        if not is_inside.all():
            raise NoValue(f"The point {tuple(map(float, point))} lies outside the part.")
        corners = self.grid.reshape(-1, self.grid.shape[-1])[indices[0] // self.runs.components]
        return float(_scalar(weights[0] @ np.where(weights.T != 0, corners, 0)))

    def max(self) -> float:
        return self._values[self._extreme(1)]

    def min(self) -> float:
        return self._values[self._extreme(-1)]

    def argmax(self, letter: str) -> float:
        return self._coordinate(self._extreme(1), letter)

    def argmin(self, letter: str) -> float:
        return self._coordinate(self._extreme(-1), letter)

    def integral(self) -> float:
        if not self.runs.cells:
            raise InputError("An integral needs the cells of the field's mesh. Without them, use the mean.")
        return np.nansum(self._sizes * self._values)

    def mean(self) -> float:
        return np.nansum(self._sizes * self._values) / self._sizes.sum()

    def rms(self) -> float:
        return Field.combined(np.square, self).mean() ** 0.5

    @property
    def _points(self) -> np.ndarray:
        return self.mesh.points

    @property
    def _values(self) -> np.ndarray:
        """`(times × nodes,)`."""
        values = _scalar(self.grid).ravel()
        if np.isnan(values).all():
            raise NoValue("It has no value at any node.")
        return values

    @property
    def _sizes(self) -> np.ndarray:
        """The share of the part, and of any time, that each known value stands for."""
        steps = [1.0] if self.runs.times is None else np.convolve(np.diff(self.runs.times), [0.5, 0.5])
        return np.outer(steps, self.mesh.sizes).ravel() * ~np.isnan(self._values)

    def _extreme(self, sign: int) -> int:
        return int(np.nanargmax(sign * self._values))

    def _coordinate(self, index: int, letter: str) -> float:
        if letter not in list(letters := self.runs.letters):
            raise InputError(f"The field has no coordinate {letter}. It has {', '.join(letters) or 'none'}.")
        (place,) = self.runs.coordinates(self._points, np.array([index * self.runs.components]))
        return place[letters.index(letter)]


def _scalar(vectors: np.ndarray) -> np.ndarray:
    """Along the last axis: the length, or the only component."""
    return np.linalg.norm(vectors, axis=-1) if vectors.shape[-1] > 1 else vectors[..., 0]
