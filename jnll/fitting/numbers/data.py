"""The rows and columns of a task that the Gaussian process uses."""

from typing import NamedTuple, Self

import numpy as np

from jnll.data.categories import is_alone_at_a_level
from jnll.data.repeats import repeat_groups, repeat_variance
from jnll.data.tied_values import Plateaus
from jnll.fitting.folds import Folds
from jnll.gp.indicators import Indicators
from jnll.gp.probes import probes_like
from jnll.gp.runs import MID_RANGE, ROW_SIZES
from jnll.nll.method import Task
from jnll.numerics.arrays import Array, Scalar, take, xp
from jnll.numerics.precision import rounded

MOST_WITH_GRADIENTS = 1792  # rows, whose kernel matrices then fit in a few hundred megabytes


class ProcessData(NamedTuple):
    """As many of a task's runs as a process can be conditioned on, shuffled, and in the task's units.

    The inputs have an indicator column for each level of a category, after their own columns.
    """

    rows: Array  # their indices in the task
    x: Array
    y: Array
    grad: Array | None
    given_y: Array  # in the user's units, where a floor is exact
    stated_variance: Array  # of each value
    repeat_variance: Array  # among runs at the same inputs
    trusted: Array  # all but wild values
    is_scored: Array  # the trusted runs of the finest fidelity, but for any with a label of its own
    is_distinct: Array  # the first run at each point
    plateaus: Plateaus  # the runs that tie at the lowest and at the highest value
    folds: Folds
    indicators: Indicators
    zeros: Array  # where the user's 0 lies in each column
    relevance: Scalar  # that each column is expected to have
    probes: Array  # new points like the runs, without the indicator columns

    @classmethod
    def of(cls, task: Task) -> Self:
        is_finest = task.space.is_finest(task.given_x)
        rows = _chosen_rows(is_finest, task.grad)
        is_finest = is_finest[rows] if task.space.fidelities else np.ones(len(rows), bool)
        x, y, grad, given_y, trusted = take((task.x, task.y, task.grad, task.given_y, task.trusted), rows)
        indicators = Indicators.of(task.space)
        features = indicators(x)
        folds = Folds.within(task.space, x, rounded(y), is_finest)
        repeats = repeat_groups(features)
        is_distinct = (repeat_groups(x[:, :-1]) if task.space.fidelities else repeats) == np.arange(len(rows))
        relevance = task.relevance if grad is None else None  # gradients say more than other outputs can
        return cls(
            rows=rows,
            x=features,
            y=y,
            grad=None if grad is None else indicators.extended(grad, np.nan),
            given_y=given_y,
            stated_variance=0 * y if task.noise is None else take(task.noise, rows) ** 2,
            repeat_variance=repeat_variance(repeats, y, trusted),
            trusted=trusted,
            is_scored=trusted & is_finest & ~take(is_alone_at_a_level(task.given_x, task.space.levels), rows),
            is_distinct=is_distinct,
            plateaus=Plateaus.of(given_y, trusted, is_distinct).only_if(~task.blind_spots.thin),
            folds=folds,
            indicators=indicators,
            zeros=indicators.extended(task.scaling.input_zeros, MID_RANGE),
            relevance=1.0 if relevance is None else indicators.extended(relevance, 1.0),
            probes=probes_like(x, folds.is_clustered & ~task.space.discrete, is_finest),
        )

    @property
    def on_plateaus(self) -> Array:
        """`(rows,)` whether each run ties with others at the lowest or the highest value."""
        return xp.any(self.plateaus.holds, axis=0)

    def vary(self, is_chosen: Array) -> Array:
        """Whether the outputs of these runs differ at all."""
        return xp.any(is_chosen & (self.y != xp.max(self.y, where=is_chosen, initial=-np.inf)))

    def for_all_rows(self, own: Array, others: Array) -> Array:
        """An array for all rows of the task: `own (rows,)` at the rows that are held here, and `others` elsewhere."""
        rows, own = take((self.rows, own), xp.argsort(self.rows))
        every_row = np.arange(len(others))
        nearest, entries = take((rows, own), xp.minimum(xp.searchsorted(rows, every_row), len(rows) - 1))
        return xp.where(nearest == every_row, entries, others)


def _chosen_rows(is_finest: np.ndarray, grad: Array | None) -> Array:
    """The rows to use, in an order in which any first few are a fair sample of their fidelity.

    The finest come first, and before those the runs with gradients.
    """
    order = np.random.default_rng(0).permutation(len(is_finest))
    order = order[np.argsort(~is_finest[order], stable=True)]
    if grad is None:
        return order[: ROW_SIZES[-1]]
    lacks_gradient = xp.isnan(grad[order]).all(axis=1)
    return take(order, xp.argsort(lacks_gradient, stable=True))[:MOST_WITH_GRADIENTS]
