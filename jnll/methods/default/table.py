"""The rows and columns of a task that the Gaussian process uses."""

from typing import NamedTuple

import numpy as np

from jnll.data.blind_spots import are_clustered
from jnll.data.categories import is_alone_at_a_level
from jnll.data.repeats import neighbour_groups, repeat_groups, repeat_variance
from jnll.gp.indicators import Indicators
from jnll.gp.probes import probes_like
from jnll.gp.runs import MID_RANGE, ROW_SIZES
from jnll.gp.validation import FOLDS, slabs_of, turns_of
from jnll.nll.method import Task
from jnll.numerics.arrays import Array, Scalar, take, xp
from jnll.numerics.precision import rounded

MOST_WITH_GRADIENTS = 1792  # rows, whose kernel matrices then fit in a few hundred megabytes


class Table(NamedTuple):
    """With a column for each level of a category, after those of the inputs."""

    rows: Array  # of the task
    x: Array
    y: Array
    grad: Array | None
    trusted: Array
    zeros: Array  # where the 0 of each column lies
    relevance: Scalar
    indicators: Indicators
    is_clustered: Array
    probes: Array  # without the columns of the levels
    given_y: Array  # in the user's units, where a floor is exact
    stated_variance: Array
    groups: Array  # for each run, the first of its repeats and close neighbours
    turns: Array  # each run's place in the order by which the folds take turns
    folds: Array
    is_distinct: Array  # the first run at each point
    repeat_variance: Array
    is_scored: Array  # the trusted runs, but those alone at their level: nothing can predict them

    @classmethod
    def of(cls, task: Task) -> "Table":
        rows = _chosen_rows(len(task.y), task.grad)
        x, y, grad, trusted = take((task.x, task.y, task.grad, task.trusted), rows)
        indicators = Indicators.of(task.space)
        is_clustered = are_clustered(x * ~task.space.categorical)
        hint = task.relevance if grad is None else None  # gradients say more than other outputs can
        features = indicators(x)
        repeats, groups = repeat_groups(features), neighbour_groups(features)
        turns = turns_of(rounded(y), groups)
        return cls(
            rows=rows,
            x=features,
            y=y,
            grad=None if grad is None else indicators.extended(grad, np.nan),
            trusted=trusted,
            zeros=indicators.extended(task.scaling.input_zeros, MID_RANGE),
            relevance=1.0 if hint is None else indicators.extended(hint, 1.0),
            indicators=indicators,
            is_clustered=is_clustered,
            probes=probes_like(x, is_clustered & ~task.space.discrete),
            given_y=take(task.given_y, rows),
            stated_variance=0 * y if task.noise is None else take(task.noise, rows) ** 2,
            groups=groups,
            turns=turns,
            folds=xp.where(is_clustered, slabs_of(features), turns % FOLDS),
            is_distinct=repeats == np.arange(len(rows)),
            repeat_variance=repeat_variance(repeats, y, trusted),
            is_scored=trusted & ~take(is_alone_at_a_level(task.given_x, task.space.levels), rows),
        )

    def for_all_rows(self, own: Array, others: Array) -> Array:
        """`(rows of the task,)` with the table's own entries, and the others where it has no room for a row."""
        rows, own = take((self.rows, own), xp.argsort(self.rows))
        every_row = np.arange(len(others))
        nearest, entries = take((rows, own), xp.minimum(xp.searchsorted(rows, every_row), len(rows) - 1))
        return xp.where(nearest == every_row, entries, others)


def _chosen_rows(count: int, grad: Array | None) -> Array:
    """The rows to use, in an order in which any first few are a fair sample. Those with gradients come first."""
    order = np.random.default_rng(0).permutation(count)
    if grad is None:
        return order[: ROW_SIZES[-1]]
    lacks_gradient = xp.isnan(grad[order]).all(axis=1)
    return take(order, xp.argsort(lacks_gradient, stable=True))[:MOST_WITH_GRADIENTS]
