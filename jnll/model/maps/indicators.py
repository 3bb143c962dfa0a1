"""A column of 0 and 1 for each level of a category."""

from typing import Any

import numpy as np
from flax import struct

from jnll.data.categories import codes_of
from jnll.data.space import Space
from jnll.numerics.rowwise import namespace


class Indicators(struct.PyTreeNode):
    """The default fit's learned directions then give each level a position of its own, near the levels like it."""

    inputs: Any  # (n, levels) 1 where a level belongs to an input
    codes: Any  # (levels,) in the unit box
    reach: Any  # (levels,) half the gap to the nearest other code

    @classmethod
    def of(cls, space: Space) -> "Indicators":
        columns = [np.zeros((3, 0))]
        for j in np.flatnonzero(space.categorical).tolist():
            codes = codes_of(space.levels[j])
            codes = (codes - codes[0]) / (np.ptp(codes) or 1)
            columns.append(np.array(np.broadcast_arrays(j, codes, np.diff(codes).min(initial=1) / 2)))
        owners, codes, reach = np.hstack(columns)
        return cls(1.0 * (np.arange(len(space.categorical))[:, None] == owners), codes, reach)

    def __call__(self, x: Any) -> Any:
        """`(rows, n + levels)`, where the categories' own columns are 0."""
        own = abs(x @ self.inputs - self.codes) < self.reach
        return namespace(self, x).concatenate([x * ~self.inputs.any(axis=1), own], axis=1)

    def padded(self, per_input: Any, value: float) -> Any:
        """With this value for each level, after the last axis."""
        widths = [(0, 0)] * (per_input.ndim - 1) + [(0, len(self.codes))]
        return namespace(per_input).pad(per_input, widths, constant_values=value)
