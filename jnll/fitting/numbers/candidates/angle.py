"""An angle, in degrees or radians, that the solver reports within one turn."""

import numpy as np
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree

from jnll.data.repeats import squared_distances
from jnll.fitting.numbers.candidates.base import Fit, best_of, metric_of
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import Assumptions
from jnll.model.wrapped import Circle
from jnll.numerics.arrays import Array

CIRCLES = ((-180.0, 360.0), (0.0, 360.0), (-np.pi, 2 * np.pi), (0.0, 2 * np.pi))  # each one's start and period
LEAST_SPAN = 0.8  # of a turn: outputs that wrap come near both of its ends
NEAR_IN_PHASE = 0.2  # of a turn, which counts as much as a standard deviation of the inputs


def angle(context: Context, fits: list[Fit]) -> Assumptions | None:
    """The output is smooth once whole turns are added to some runs. It is tried if the outputs fill a turn."""
    data, best = context.data, best_of(fits)
    low, high = data.plateaus.ends
    filled = [
        (start, period)
        for start, period in CIRCLES
        if start <= low and low + LEAST_SPAN * period < high <= start + period
    ]
    if not filled or not context.is_testable or data.on_plateaus.any() or len(context.task.y) > len(data.y):
        return None
    circle = Circle(*map(np.asarray, filled[0]))
    w, turns = data.x * metric_of(context, best), np.zeros(len(data.y))
    turns[data.trusted] = turns_along_tree(w[data.trusted], data.given_y[data.trusted] / circle.period)
    if np.sum(turns != np.median(turns)) < 2:  # a single run is an outlier, and no sign of an angle
        return None
    return best.process.assumptions._replace(
        is_seen=data.trusted,
        sides=np.zeros(len(data.y), int),
        seeks_outliers=context.is_robust,
        noise_varies=False,
        circle=circle,
        offsets=turns * circle.period / context.task.scaling.deviation,
    )


def turns_along_tree(w: Array, phases: Array) -> np.ndarray:
    """`(rows,)` the whole turns that bring each phase, in turns, within half a turn of a neighbour's.

    Neighbours are those of the minimum spanning tree, in the inputs `(rows, n)` and the phase together.
    """
    gaps = phases[:, None] - phases
    steps = np.round(gaps)
    lengths = 1 + squared_distances(w, w) + ((gaps - steps) / NEAR_IN_PHASE) ** 2  # a length of 0 would mean no link
    order, parents = breadth_first_order(minimum_spanning_tree(lengths), 0, directed=False)
    turns = np.zeros(len(phases))
    for run in order[1:]:
        turns[run] = turns[parents[run]] + steps[parents[run], run]
    return turns
