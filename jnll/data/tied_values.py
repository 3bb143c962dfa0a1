"""Outputs that are equal in several runs: on a floor or a ceiling, or by rounding."""

from typing import NamedTuple

import numpy as np

from jnll.numerics.arrays import Array, xp

FEWEST_TIED = 3  # runs at an end, or one less at exactly 0
MORE_THAN_INSIDE = 1.5  # times the largest tie between the ends: a grid ties everywhere, and a floor only at an end
NEARLY = 1e-4  # of the range: rounded values that differ by less are one
TIED_SHARE = 0.3  # of the runs, from which the values count as rounded
OFF_STEP = 0.02  # of a step, by which a rounded value may differ from a multiple of it


class Plateaus(NamedTuple):
    """Each array has the floor first, and then the ceiling."""

    ends: Array  # (2,) of the runs' outputs
    is_plateau: Array  # (2,)
    holds: Array  # (2, rows) the runs on each plateau

    @classmethod
    def of(cls, y: Array, is_counted: Array, is_distinct: Array) -> "Plateaus":
        """Only the runs that are distinct count towards a tie, since a repeat ties anyway."""
        ends = xp.stack([xp.min(y, where=is_counted, initial=np.inf), xp.max(y, where=is_counted, initial=-np.inf)])
        at_end = is_counted & (y == ends[:, None])
        tied_at_end = xp.sum(at_end & is_distinct, axis=1)
        is_inside = is_counted & is_distinct & ~at_end.any(axis=0)
        tied_inside = xp.max(xp.sum((y[:, None] == y) & is_inside, axis=1))
        stands_out = (tied_at_end >= FEWEST_TIED) & (tied_at_end > MORE_THAN_INSIDE * tied_inside)
        is_natural = (ends == 0) & (tied_at_end >= FEWEST_TIED - 1)
        has_two_values = ~is_inside.any() & stands_out.any()
        is_plateau = (stands_out | is_natural | has_two_values) & (ends[0] < ends[1])
        return cls(ends, is_plateau, at_end & is_plateau[:, None])

    def only_if(self, condition: Array) -> "Plateaus":
        return self._replace(is_plateau=self.is_plateau & condition, holds=self.holds & condition)

    @property
    def larger(self) -> Array:
        """The index of the plateau that holds more runs."""
        return self.holds.sum(axis=1).argmax()


def rounding_step(y: Array, is_counted: Array) -> Array:
    """The step that the values are rounded to, if it is so coarse that many of them tie; or else 0."""
    ordered = xp.sort(xp.where(is_counted, y, np.inf))
    is_gap = np.arange(1, len(y)) < is_counted.sum()
    lowest = ordered[0]
    gaps = xp.diff(xp.where(np.arange(len(y)) < is_counted.sum(), ordered, lowest))
    is_tie = is_gap & (gaps <= NEARLY * xp.max(gaps, where=is_gap, initial=0))
    is_step = is_gap & ~is_tie
    step = xp.min(gaps, where=is_step, initial=np.inf)
    multiples = xp.where(is_step, gaps / step, 0)
    is_lattice = xp.all(xp.abs(multiples - xp.round(multiples)) < OFF_STEP) & (is_step.sum() > 1)
    return xp.where(is_lattice & (is_tie.sum() >= TIED_SHARE * is_counted.sum()), step, 0)
