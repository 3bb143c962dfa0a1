"""The box round the best run in which a search takes its local steps, and the turns of its global ones.

This follows TREGO (Diouane, Picheny, Le Riche and Scotto Di Perrotolo, 2023). The table is the only state: the box
grows with each run that was a success, and shrinks with each that failed inside it.
"""

from dataclasses import dataclass

import numpy as np

from jnll.data.space import Space
from jnll.studies.domain import is_continuous

WIDEST = 0.22  # its half-width, in widths of the whole box
SHRINKAGE = 0.85
PATIENCE = 4  # failures in a row, after which every other run is global


@dataclass(frozen=True)
class TrustRegion:
    """A box round the best run, in the continuous inputs. It leaves the choice of whole numbers and categories open."""

    space: Space
    centre: np.ndarray  # (n,) the best run
    radius: float
    failures: int  # local steps since the last success
    was_global: bool  # the last run

    @classmethod
    def after(
        cls,
        x: np.ndarray,
        utilities: np.ndarray,
        crashes: np.ndarray,
        best: np.ndarray,
        space: Space,
        growth: float = 2.0,  # the new half-width, over the length of a successful step
    ) -> "TrustRegion":
        """The region after these runs in their order. The utility is -inf for those that do not count."""
        unit, radius, failures, incumbent, was_global = _moving(space, x), WIDEST, 0, 0, False
        for row in range(1, len(x)):
            step = abs(unit[row] - unit[incumbent])
            was_global = step.max(initial=0) > radius * (1 + 1e-3) or utilities[incumbent] == -np.inf
            was_global |= bool(np.any((x[row] != x[incumbent]) & space.discrete))
            if utilities[row] > utilities[incumbent]:
                length = np.linalg.norm(step) / np.sqrt(max(len(step), 1))
                radius, failures, incumbent = min(max(growth * length, SHRINKAGE * radius), WIDEST), 0, row
            elif not was_global:
                radius, failures = SHRINKAGE * radius, failures + 1
        inside = np.sum(abs(_moving(space, crashes) - _moving(space, best)).max(axis=1, initial=0) <= radius)
        return cls(space, best, radius * SHRINKAGE**inside, failures, bool(was_global))

    @property
    def box(self) -> Space:
        space, is_moving = self.space, is_continuous(self.space)
        lower, upper = (np.asarray(space.relaxed(space.unit(self.centre) + side * self.radius)) for side in (-1, 1))
        return space.replace(
            lower=np.where(is_moving, lower, space.lower), upper=np.where(is_moving, upper, space.upper)
        )

    def global_steps(
        self,
        count: int,
        done: int,
        pending: np.ndarray,
        closed_in: float = 0.01,  # a half-width below which every other run is global
    ) -> int:
        """How many of the next runs are global. A batch always has some, as its runs cannot build on each other."""
        if self.failures < PATIENCE and self.radius >= closed_in:
            turns = done + len(pending) + np.arange(count)
            return int(np.sum(turns % PATIENCE == 1)) if count + len(pending) > 1 else 0
        was_global = self.is_far(pending[-1:])[0] if len(pending) else self.was_global
        return (count + (not was_global)) // 2

    def is_far(
        self,
        x: np.ndarray,
        distance: float = 0.15,  # in widths of the whole box, as a root mean square
    ) -> np.ndarray:
        """Whether each design lies so far from the best run that it could be in another dip."""
        offsets = (self.space.unit(x) - self.space.unit(self.centre))[:, self.space.free]
        return np.sqrt(np.mean(offsets**2, axis=1)) > distance


def _moving(space: Space, x: np.ndarray) -> np.ndarray:
    return space.unit(x)[..., is_continuous(space)]
