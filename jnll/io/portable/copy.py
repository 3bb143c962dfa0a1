"""The fixed form of a portable copy. `copy.c` is the same in C."""

from typing import NamedTuple

import numpy as np
from flax import struct

from jnll.data.categories import codes_of
from jnll.data.conditions import filled
from jnll.data.space import Space
from jnll.numerics.arrays import Array, xp

DEPTH = 3  # hidden layers


class Network(struct.PyTreeNode):
    """SiLU layers. With `places`, it gives one number for each of them, which it takes as its last input."""

    matrices: tuple[Array, ...]
    biases: tuple[Array, ...]
    places: Array | None = None

    def __call__(self, features: Array) -> Array:
        """`(rows, columns)` from `(rows, features)`."""
        if self.places is None:
            return self.plain(features)
        first = (features @ self.matrices[0][:-1])[:, None] + self.places[:, None] * self.matrices[0][-1]
        return self._rest(first)[..., 0]

    def plain(self, inputs: Array) -> Array:
        return self._rest(inputs @ self.matrices[0])

    def _rest(self, first: Array) -> Array:
        sums = first + self.biases[0]
        for matrix, bias in zip(self.matrices[1:], self.biases[1:], strict=True):
            sums = sums * (1 + xp.tanh(sums / 2)) / 2 @ matrix + bias
        return sums


class Part(NamedTuple):
    """One output, curve or field. Each array has an entry for each of its columns."""

    network: Network
    offsets: np.ndarray
    scales: np.ndarray
    is_log: bool  # so that an output which spans decades keeps its digits at the low end
    floors: np.ndarray  # or -inf
    ceilings: np.ndarray
    reaches: tuple["Part", ...] = ()  # of the interval, below and above the prediction

    def __call__(self, features: Array) -> Array:
        free = self.offsets + self.scales * self.network(features)
        return self._clipped(xp.exp(free) if self.is_log else free)

    def with_interval(self, features: Array) -> list[Array]:
        """The prediction, and then any lower and upper end."""
        y = self(features)
        return [
            y,
            *(self._clipped(y + sign * reach(features)) for sign, reach in zip((-1, 1), self.reaches, strict=False)),
        ]

    def _clipped(self, y: Array) -> Array:
        return xp.minimum(xp.maximum(y, self.floors), self.ceilings)


class Copy(NamedTuple):
    """Small networks that stand in for a model: one part for each of its outputs."""

    space: Space
    parts: tuple[Part, ...]

    def __call__(self, x: Array) -> list[Array]:
        """`(rows, columns)` the predictions, and then any lower and upper ends."""
        features = features_of(self.space, x)
        results = [part.with_interval(features) for part in self.parts]
        return [xp.concatenate(own, axis=1) for own in zip(*results, strict=True)]


def features_of(space: Space, x: Array) -> Array:
    """Each number that varies, from -1 to 1 over its bounds; and 1 or 0 for each label."""
    x = filled(x, space.conditions, space.levels)
    columns: list[Array] = []
    for j in np.flatnonzero(space.free).tolist():
        if codes := codes_by_label(space, j):
            columns += [xp.where(x[:, j] == code, 1.0, 0.0) for code in codes.values()]
        else:
            middle, half = middle_and_half(space, j)
            columns.append(((xp.log(x[:, j]) if space.logged[j] else x[:, j]) - middle) / half)
    return xp.stack(columns, axis=1)


def codes_by_label(space: Space, j: int) -> dict[str, float]:
    """The number that stands for each label of input j. An input that is no category has none."""
    labels = space.levels[j] if space.levels else ()
    return dict(zip(labels, codes_of(labels).tolist(), strict=True))


def middle_and_half(space: Space, j: int) -> tuple[float, float]:
    """The middle and the half-width of the bounds of input j, in its logarithm if it is spread evenly in that."""
    low, high = (float(space.plain(side)[j]) for side in (space.lower, space.upper))
    return (low + high) / 2, (high - low) / 2
