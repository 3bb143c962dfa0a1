"""Listed numbers that are mere labels, such as the numbers of parts. Their order says nothing of an output."""

import numpy as np
from scipy.stats import rankdata

from jnll.data.categories import MOST_LEVELS, labels_in
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.fitting.folds import Folds
from jnll.gp.indicators import Indicators
from jnll.gp.kriging import cross_validated
from jnll.gp.validation import FOLDS
from jnll.numerics.loops import Loops


def with_mere_labels(
    space: Space,
    runs: Samples,
    loops: Loops,
    worthwhile: float = 0.9,  # labels must cut the held-out error to this share, since a category ignores tolerances
    most_rows: int = 200,  # that are looked at
) -> Space:
    """The space, with a category for each listed input with which plain kriging then predicts the runs better."""
    runs = runs[np.sort(np.random.default_rng(0).permutation(len(runs))[:most_rows])]
    doubtful = [j for j in np.flatnonzero(space.listed).tolist() if _may_be_labels(space.lists[j], runs.x[:, j])]
    if not doubtful:
        return space
    error = _held_out_error(space, runs, loops)
    for j in doubtful:
        levels = list(space.levels or [()] * len(space.lists))
        levels[j] = labels_in(space.lists[j])
        other = space.replace(levels=tuple(levels), logged=space.logged & (np.arange(len(levels)) != j))
        if sum(map(len, levels)) <= MOST_LEVELS and (own := _held_out_error(other, runs, loops)) < worthwhile * error:
            space, error = other, own
    return space


def _may_be_labels(values: tuple[float, ...], column: np.ndarray) -> bool:
    """Two values are alike in any order. And labels can be tested only if most have several runs."""
    return len(values) > 2 and bool(np.isin(column, values).all()) and len(column) >= 2 * len(np.unique(column)) > 4


def _held_out_error(space: Space, runs: Samples, loops: Loops) -> float:
    """The mean absolute one, of the output's ranks, on which no wild run and no skew can weigh much."""
    lowest, highest = space.plain(space.lower), space.plain(space.upper)
    numbers = (space.plain(runs.x) - lowest) / np.where(space.free, highest - lowest, 1)
    x = np.asarray(Indicators.of(space)(numbers))
    y = runs.y.reshape(len(runs), -1)
    y = y[:, :: 1 + y.shape[1] // len(y)]  # of a curve or a field, about as many places as there are runs
    ranks = rankdata(y, axis=0, nan_policy="omit") / len(y)
    y = np.nan_to_num(ranks - 1 / 2)
    folds = Folds.of(x, y.mean(axis=1), numbers)
    found = cross_validated(x, y, np.ones(len(y)), folds.labels(FOLDS), np.zeros(len(y), bool), loops, is_rough=False)
    return float(np.mean(abs(found.held_out - y)))
