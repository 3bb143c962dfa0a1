"""The neighbourhood of the best run, where a search spends its runs first.

A model's variance is greatest in the corners of the box, so expected improvement alone would send most runs there.
Like a trust region, the neighbourhood shrinks as runs gather in it, and grows when the best run moves out.
"""

from dataclasses import dataclass

import numpy as np

from jnll.data.space import Space

NEIGHBOURS = 6  # the radius shrinks once this many runs lie within it, or a quarter of a small table
SHRINK = 0.7  # of the distance to the last of them
WIDEST = 0.7  # in widths of the box: among many inputs, even the nearest runs are far
DIP = 0.15  # of the box's diagonal: the part that a search leaves, once it has found all there is
STEEPNESS = 10  # the power of the distance by which expected improvement is discounted outside

# No discount passes (radius / SPENT) ** HOLD, so a search that has closed in moves on.
SPENT = 0.01
HOLD = 3


@dataclass(frozen=True)
class Neighbourhood:
    """A ball in the free, continuous inputs. It leaves the choice of whole numbers and categories open."""

    space: Space
    centre: np.ndarray  # (n,) in the unit cube
    radius: float

    @classmethod
    def around(cls, best: np.ndarray, runs: np.ndarray, space: Space) -> "Neighbourhood":
        centre = space.unit(best).clip(0, 1)
        distances = np.linalg.norm(np.unique(_offsets(space, runs, centre), axis=0), axis=1)
        nearest = np.sort(distances[distances > 0])[: int(np.clip(len(runs) // 4, 1, NEIGHBOURS))]
        return cls(space, centre, min(SHRINK * nearest.max(), WIDEST) if len(nearest) else WIDEST)

    def log_discount(self, x: np.ndarray) -> np.ndarray:
        """`(rows,)`, and 0 inside."""
        return np.minimum(STEEPNESS * np.log(self._radii(x)), HOLD * np.log(max(self.radius / SPENT, 1)))

    def is_in_dip(self, x: np.ndarray) -> np.ndarray:
        """Whether each design lies so near the centre that it would lead back there."""
        offsets = np.where(self.space.free, self.space.unit(x) - self.centre, 0)
        return np.linalg.norm(offsets, axis=1) < DIP * np.sqrt(self.space.free.sum())

    def drawn_in(self, x: np.ndarray) -> np.ndarray:
        """The designs, with those outside moved straight towards the centre until they reach the edge."""
        excess = _offsets(self.space, x, self.centre) * (1 - 1 / self._radii(x))[:, None]
        return self.space.inputs(self.space.unit(x) - excess)

    def _radii(self, x: np.ndarray) -> np.ndarray:
        return np.maximum(np.linalg.norm(_offsets(self.space, x, self.centre), axis=1) / self.radius, 1)


def _offsets(space: Space, x: np.ndarray, centre: np.ndarray) -> np.ndarray:
    return np.where(space.free & ~space.discrete, space.unit(x) - centre, 0)
