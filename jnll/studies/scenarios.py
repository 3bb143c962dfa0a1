"""Conditions that a designer cannot choose, such as a load's angle. A design must hold in the worst of them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any, Self, TypeAlias

import numpy as np
from flax import struct

from jnll.data.arrays import input_index
from jnll.data.space import Space
from jnll.errors import InputError
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array

Over: TypeAlias = Mapping[str, Collection] | None

MOST_SCENARIOS = 4096


@dataclass(frozen=True)
class Scenarios:
    """Sets of values for some inputs. A search tries a coarse grid of them, and its answer is checked on a fine one."""

    columns: list[int]  # of those inputs
    values: np.ndarray  # (count, columns) those that a search tries
    fine: np.ndarray  # (more, columns)

    @classmethod
    def none(cls) -> Self:
        """One scenario, which changes nothing."""
        return cls([], np.zeros((1, 0)), np.zeros((1, 0)))

    @classmethod
    def of(cls, over: Over, names: Sequence[str], space: Space) -> Self:
        """Every combination of the inputs' values. A tuple `(low, high)` is a range, and anything else lists values."""
        if not over:
            return cls.none()
        if not isinstance(over, Mapping):
            raise InputError('over must map inputs to ranges or lists, as in {"angle": (0, 90), "load": [1, 2, 5]}.')
        columns = [input_index(names, name) for name in over]
        sides = [_side(name, given, names, space) for name, given in over.items()]
        if len(set(columns)) < len(columns) or space.ties[:, columns].any():
            raise InputError("over must name each input once, and none that is tied to others.")
        return cls(columns, _grid(sides, (9, 5, 3), most=32), _grid(sides, (129, 33, 9, 5, 3), most=1200))

    def __bool__(self) -> bool:
        return bool(self.columns)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """`(..., count, n)` each of the designs `(..., n)` in each scenario."""
        points = np.repeat(x[..., None, :], len(self.values), axis=-2)
        points[..., self.columns] = self.values
        return points

    def holding(self, space: Space) -> Space:
        """The space of the designs alone. These inputs stay at the first scenario."""
        return space.replace(lower=self(space.lower)[0], upper=self(space.upper)[0])

    @property
    def finely(self) -> Self:
        return replace(self, values=self.fine)

    def including(self, rows: np.ndarray) -> Self:
        """With these of the fine scenarios too."""
        return replace(self, values=np.vstack([self.values, self.fine[np.unique(rows)]]))


def _side(name: str, given: Any, names: Sequence[str], space: Space) -> np.ndarray | tuple[float, float, bool]:
    """An input's values; or the ends of a continuous range, and whether it is logarithmic."""
    j = input_index(names, name)
    if isinstance(given, str) or not isinstance(given, Collection) or not len(given):
        raise InputError(f"In over, {name} needs a range (low, high) or a list of values, not {given!r}.")
    try:
        values = np.unique([space.fixing(names, {j: value}).lower[j] for value in given])
    except InputError as error:
        raise InputError(f"In over: {str(error).replace('is fixed at', 'is')}") from None
    if not isinstance(given, tuple) or len(values) != 2 or space.categorical[j]:
        return values
    if space.discrete[j]:
        return space.choices(j)[(values[0] <= space.choices(j)) & (space.choices(j) <= values[1])]
    return values[0], values[1], bool(space.logged[j])


def _grid(sides: list[np.ndarray | tuple[float, float, bool]], counts: tuple[int, ...], most: int) -> np.ndarray:
    """Each range gets the first of these counts of points that keeps the grid so small, or else its ends alone."""

    def size(count: int) -> int:
        return prod(count if isinstance(side, tuple) else len(side) for side in sides)

    count = next((count for count in counts if size(count) <= most), 2)
    if size(count) > MOST_SCENARIOS:
        raise InputError(f"over makes {size(count):,} combinations, past the limit of {MOST_SCENARIOS:,}.")
    axes = [
        (np.geomspace if side[2] else np.linspace)(side[0], side[1], count) if isinstance(side, tuple) else side
        for side in sides
    ]
    return np.array(list(product(*axes)))


class WorstCase(Predictor):
    """Another predictor, in the scenario where it gives each design the least utility. It serves only as an aim."""

    predictor: Predictor
    scenarios: Scenarios = struct.field(pytree_node=False)
    sign: int = struct.field(pytree_node=False)  # 1 if more is better

    def mean(self, x: Array) -> Array:
        return self.sign * self._utilities(x).min(axis=-1)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.predictor.mean_and_gradient(self.at_worst(x))

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        return self.predictor.predictive(self.at_worst(x), noise)

    def covariance(self, a: Array, b: Array) -> Array:
        return self.predictor.covariance(self.at_worst(a), self.at_worst(b))

    def noise(self, x: Array) -> Array:
        return self.predictor.noise(self.at_worst(x))

    @property
    def knows_its_error(self) -> bool:
        return self.predictor.knows_its_error

    def at_worst(self, x: Array) -> np.ndarray:
        """The designs `(..., n)`, each in its worst scenario."""
        points = np.array(x)
        points[..., self.scenarios.columns] = self.scenarios.values[self._utilities(x).argmin(axis=-1)]
        return points

    def _utilities(self, x: Array) -> np.ndarray:
        return self.sign * np.asarray(self.predictor.mean(self.scenarios(np.asarray(x))))
