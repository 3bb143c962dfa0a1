"""Which runs are held out together in cross-validation."""

from typing import NamedTuple, Self

import numpy as np

from jnll.data.blind_spots import are_clustered
from jnll.data.repeats import MOST_ROWS, has_company, neighbour_groups
from jnll.data.space import Space
from jnll.gp.indicators import Indicators
from jnll.numerics.arrays import Array, Flag, take, xp


class Folds(NamedTuple):
    """An order of the runs, from which any number of folds can be dealt. Each array is `(rows,)`.

    The runs are dealt out like cards in the order of their outputs, so that every fold gets some of the rare values.
    Repeats and close neighbours stay together, since one of them is no test of another. Runs that cluster, as an
    optimiser's history does, are instead cut into slabs across their main axis.

    >>> x, y = np.linspace(0, 1, 6)[:, None], np.array([3.0, 1, 2, 6, 5, 4])
    >>> Folds.of(x, y).labels(3).tolist()
    [0, 1, 2, 0, 2, 1]
    """

    groups: Array  # the first of each run's repeats and close neighbours
    ranks: Array  # of each run's group, by its output
    shares_along_axis: Array  # the share of the runs that come before each on their main axis
    is_clustered: Array
    is_finest: Array  # the runs that are tested. A cheap run near one of those is held out with it.

    @classmethod
    def of(cls, x: Array, y: Array, numbers: Array | None = None, is_finest: Flag = True) -> Self:
        """From inputs `(rows, n)` in the unit box, and one output for each. `numbers` is x without any categories."""
        rows, is_finest = np.arange(len(y)), np.broadcast_to(is_finest, len(y))
        groups = neighbour_groups(x) if len(y) <= MOST_ROWS else rows
        order: Array = xp.argsort(y, stable=True)
        if not is_finest.all():  # the fine runs are dealt first, so that every fold gets some
            order = np.lexsort([y, ~np.isin(groups, groups[is_finest])])
        groups_so_far = xp.cumsum(take(groups == rows, order))
        ranks = take(groups_so_far, take(xp.argsort(order), groups))

        centred = x - x.mean(axis=0)
        main_axis = xp.linalg.eigh(centred.T @ centred)[1][:, -1]
        along_axis = xp.argsort(xp.argsort(centred @ main_axis, stable=True))
        return cls(groups, ranks, along_axis / len(y), are_clustered(x if numbers is None else numbers), is_finest)

    @classmethod
    def within(cls, space: Space, x: Array, y: Array, is_finest: Array) -> Self:
        """From inputs `(rows, n)` in the unit box of a space. Runs that differ only in their fidelity are repeats."""
        features = Indicators.of(space)(x)
        if space.fidelities:
            features = features[:, : -len(space.levels[-1])]
        return cls.of(features, y, x * ~space.categorical, is_finest)

    def labels(self, count: int) -> Array:
        """Each run's fold, from 0, among so many."""
        return xp.where(self.is_clustered, (count * self.shares_along_axis).astype(int), self.ranks % count)

    @property
    def needs_whole_fold(self) -> Array:
        """The runs that would be too easy to predict if they were left out alone, and not with all of their fold."""
        among_finest = xp.where(self.is_finest, self.groups, -1)
        return self.is_clustered | xp.where(self.is_finest, has_company(among_finest), has_company(self.groups))
