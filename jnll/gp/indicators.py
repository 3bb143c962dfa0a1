"""A column of 0 and 1 for each level of a category."""

import numpy as np
from flax import struct

from jnll.data.categories import codes_of
from jnll.data.space import Space
from jnll.numerics.arrays import Array, xp


class Indicators(struct.PyTreeNode):
    """The kernel's learned directions then give each level a position of its own, near the levels like it."""

    inputs: Array  # (n, levels) 1 where a level belongs to an input
    codes: Array  # (levels,) in the unit box
    tolerance: Array  # (levels,) half the gap to the nearest other code

    @classmethod
    def of(cls, space: Space) -> "Indicators":
        owners, codes, tolerances = [], [], []
        for j in np.flatnonzero(space.categorical).tolist():
            own = codes_of(space.levels[j])
            own = (own - own[0]) / (np.ptp(own) or 1)
            owners += [j] * len(own)
            codes += own.tolist()
            tolerances += [np.diff(own).min(initial=1) / 2] * len(own)
        inputs = np.arange(len(space.categorical))[:, None] == np.array(owners)
        return cls(1.0 * inputs, np.array(codes), np.array(tolerances))

    def __call__(self, x: Array) -> Array:
        """`(..., n + levels)`, where the categories' own columns are 0."""
        if not len(self.codes):
            return x
        is_level = abs(x @ self.inputs - self.codes) < self.tolerance
        return xp.concatenate([x * self.is_number, is_level], axis=-1)

    @property
    def is_number(self) -> Array:
        return ~xp.any(self.inputs, axis=1)

    def of_fidelities(self, space: Space) -> Array | None:
        """`(levels, n + levels)` 1 in the column of each fidelity, from the cheapest; or None without cheap runs."""
        if len(space.fidelities) < 2:
            return None
        own = np.equal.outer(space.fidelities, codes_of(space.levels[-1]))
        return np.pad(1.0 * own, ((0, 0), (sum(self.inputs.shape) - own.shape[1], 0)))

    def extended(self, per_input: Array, value: float) -> Array:
        """With this value for each level, after the last axis."""
        widths = [(0, 0)] * (per_input.ndim - 1) + [(0, len(self.codes))]
        return xp.pad(per_input, widths, constant_values=value)
