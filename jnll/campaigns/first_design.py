"""The runs that fill the space: those before the first fit, and any that stand in for a choice that was run already."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from jnll.campaigns.inputs import Inputs
from jnll.campaigns.rounding import Rounding
from jnll.io.run_table import same_runs
from jnll.studies.choosers import SAME
from jnll.studies.first_runs import filling, over_distributions
from jnll.studies.region import Region
from jnll.studies.spreading import spread_within, without_copies


@dataclass(frozen=True)
class FirstDesign:
    inputs: Inputs
    region: Region
    rounding: Rounding
    count: int
    seed: int
    start: np.ndarray | None  # which comes first, in place of the run nearest to it
    to_faces: bool

    @property
    def rounded_start(self) -> np.ndarray | None:
        return None if self.start is None else self._points[0]

    def lacks_its_start(self, taken: np.ndarray) -> bool:
        return bool(same_runs(self._points[:1], taken, self.inputs.space.discrete).max() < 0)

    def without(self, taken: np.ndarray, count: int) -> np.ndarray:
        """So many runs of the design in its order, and then more like it, but none of those that are taken."""
        found = same_runs(self._points, taken, self.inputs.space.discrete)
        left = np.delete(self._points, found[found >= 0], axis=0)
        x = left[self._are_new(left, taken)]
        if len(x) < count:
            x = without_copies(np.vstack([left, self.rounding(self._more(len(taken) + count), self.inputs)]))
        return x[self._are_new(x, taken)][:count]

    def rounded(self, wanted: np.ndarray, taken: np.ndarray) -> np.ndarray:
        """The runs as the solver can be given them. Rounding makes no repeat that was not wanted."""
        x = self.rounding(wanted, self.inputs)
        if np.array_equal(x, wanted):
            return x
        x = without_copies(x[self._are_new(x, taken) | ~self._are_new(wanted, taken)])
        return np.vstack([x, self.without(np.vstack([taken, x]), len(wanted) - len(x))])

    @cached_property
    def _points(self) -> np.ndarray:
        if self.inputs.uncertain:
            x = over_distributions(self.inputs.uncertain, self.count, self.seed)
        else:
            x = filling(self.region.sized(), min(self.count, len(self._more(0))) or 1, self.seed, self.to_faces)
        if self.start is not None:
            nearest = cdist(self.inputs.space.unit(x), self.inputs.space.unit(self.start[None])).argmin()
            x = np.vstack([self.start, np.delete(x, nearest, axis=0)])
        return without_copies(self.rounding(x, self.inputs))

    def _more(self, count: int) -> np.ndarray:
        if self.inputs.uncertain:
            return over_distributions(self.inputs.uncertain, count, self.seed + 1)
        return spread_within(self.region.sized(), max(count, self.count), self.seed + 1)

    def _are_new(self, x: np.ndarray, taken: np.ndarray) -> np.ndarray:
        space = self.inputs.space
        return cdist(space.unit(x), space.unit(taken), "chebyshev").min(axis=1, initial=1) > SAME
