"""What a text can do with a field: components, values at points, and summaries over all of a run's nodes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from jnll.data.fields.mesh import Mesh
from jnll.data.fields.runs import Fields
from jnll.errors import InputError
from jnll.expressions.curves import NoValue
from jnll.expressions.tree import OPERATORS


@dataclass(frozen=True)
class Field:
    """One run's field. Vectors can be added and scaled. In anything else, one stands for its length."""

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
        if not all(map(first._has_the_places_of, others)):
            raise InputError("Its fields have other nodes or times.")
        sizes = [one.grid.shape[-1] if isinstance(one, Field) else 1 for one in arguments]
        is_sum = function in (OPERATORS["+"], OPERATORS["-"]) and len(set(sizes)) == 1
        is_product = function is OPERATORS["*"] and min(sizes) == 1
        is_quotient = function is OPERATORS["/"] and sizes[-1] == 1
        by_component = is_sum or is_product or is_quotient or function is OPERATORS["negative"]

        def grid_of(one: Field) -> np.ndarray:
            return one.grid if by_component else _scalar(one.grid)[..., None]

        grid = function(*(grid_of(one) if isinstance(one, Field) else one for one in arguments))
        is_known = ~np.any([np.isnan(one.grid).any(axis=-1) for one in fields], axis=0)
        if np.isnan(grid[is_known]).any():
            raise NoValue("It has no value at some nodes.")
        return replace(first, grid=grid)

    def component(self, index: float) -> Self:
        if (count := self.grid.shape[-1]) < self.runs.components:
            raise InputError("Pick the component first, since this arithmetic takes the vector's length.")
        if index >= count:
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

    def _has_the_places_of(self, other: "Field") -> bool:
        has_its_times = np.array_equal(np.asarray(self.runs.times), np.asarray(other.runs.times))
        return has_its_times and np.array_equal(self.mesh.points, other.mesh.points)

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
        (place,) = self.runs.coordinates(self.mesh.points, np.array([index * self.runs.components]))
        return place[letters.index(letter)]


def _scalar(vectors: np.ndarray) -> np.ndarray:
    """Along the last axis: the length, or the only component."""
    return np.linalg.norm(vectors, axis=-1) if vectors.shape[-1] > 1 else vectors[..., 0]
