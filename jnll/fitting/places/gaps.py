"""Places that some runs lack. Principal components need all values, so those are kriged from the other runs."""

from typing import Self

import numpy as np
from flax import struct

from jnll.fitting.places.data import PlacesData, centred
from jnll.gp.kriging import Matern
from jnll.gp.left_out import LeftOut
from jnll.gp.runs import padded
from jnll.numerics.loops import Loops


class GapFiller(struct.PyTreeNode):
    """Kriging among the runs, with one kernel for all places."""

    kernel: Matern
    w: np.ndarray  # (rows, features)
    precisions: np.ndarray  # (rows,)
    rows: np.ndarray  # of the runs that it kriges from

    @classmethod
    def of(cls, data: PlacesData, loops: Loops) -> Self:
        """With the kernel of the places that all runs have."""
        y, is_whole = centred(data.y), ~np.isnan(data.y).any(axis=0)
        kernel = data.kriged(y[:, is_whole] if y[:, is_whole].any() else y, loops).process.kernel
        return cls(
            kernel, np.asarray(padded(data.w, len(kernel.inverse_lengthscales))), data.precisions, data.kriged_rows
        )

    def filled(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`y (rows, m)` without its gaps; and the bias that this gives held-out runs.

        Filled values pass on what a held-out run has told them. The bias is what they add to its prediction.
        """
        gaps, true_residuals = gaps_of(y), np.full(y.shape, np.nan)
        if not gaps:
            return y, np.zeros(y.shape)
        rows, filled = self.rows, centred(y)
        across = np.asarray(self.kernel(self.w, self.w[rows]))
        covariance = np.asarray(self.kernel.covariance(self.w[rows], self.precisions[rows]))
        for lacks, places in gaps:
            has_it = ~lacks[rows]
            known = np.ix_(rows[has_it], places)
            from_known = LeftOut.of(covariance[np.ix_(has_it, has_it)], filled[known])
            filled[np.ix_(lacks, places)] = across[np.ix_(lacks, has_it)] @ from_known.weights
            true_residuals[known] = from_known.residuals
        flattered_residuals = np.zeros(y.shape)
        flattered_residuals[rows] = LeftOut.of(covariance, filled[rows]).residuals
        return filled + np.nanmean(y, axis=0), np.nan_to_num(true_residuals - flattered_residuals)


def gaps_of(y: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Each set of runs `(rows,)` that lacks some places, with the indices of those. The smallest sets come first."""
    lacks = np.isnan(y)
    places = np.flatnonzero(lacks.any(axis=0))
    sets, set_of = np.unique(lacks[:, places], axis=1, return_inverse=True)
    return [(sets[:, k], places[set_of == k]) for k in np.argsort(sets.sum(axis=0), stable=True)]
