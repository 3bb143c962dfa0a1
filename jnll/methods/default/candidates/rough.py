"""A rough output, with steps and spikes too many to tell apart."""

import numpy as np

from jnll.data.repeats import has_company
from jnll.gp.kriging import Kriged, Kriging, kriged
from jnll.gp.runs import padded, padded_runs
from jnll.gp.validation import FOLDS, likeliest_scale
from jnll.methods.default.candidates.base import FEWEST_ROWS, Fitted, Leader, Rival
from jnll.methods.default.context import Context
from jnll.methods.default.held_out import HeldOut
from jnll.model.predictive import StraightCurve
from jnll.numerics.arrays import Array, take
from jnll.numerics.precision import Precise

MOST_ROWS = 288  # beyond which networks serve
ROUGH = 0.03  # the leader's error, in standard deviations, below which kriging cannot win


class RoughKriging(Rival):
    """It takes every run as it stands, and has no warp to go astray."""

    def fit(self, context: Context, leader: Leader) -> Fitted | None:
        task, table, loops = context.task, context.table, context.task.loops
        if not FEWEST_ROWS <= len(task.y) <= MOST_ROWS or task.noise is not None:
            return None
        is_seen = table.trusted & ~leader.attempt.reading.is_code
        runs = padded_runs(table.x, table.y, None, is_seen, is_seen)
        rows, folds = len(table.y), padded(table.folds, len(runs.y))
        leaves_with_fold = padded(has_company(table.groups), len(runs.y))

        def without(fold: Array) -> Kriged:
            return loops.call(
                kriged, runs.keeping((folds != fold) | ~leaves_with_fold), runs.has_value * (folds != fold)
            )

        is_wanted = context.is_testable & (leader.attempt.held_out.gain * leader.least_error > ROUGH)
        found = loops.if_wanted(is_wanted, lambda: loops.map(without, np.arange(FOLDS + 1)))  # the last is no fold
        if found is None:
            return None
        prediction, deviation = (one[table.folds, np.arange(rows)] for one in (found.left_out, found.deviation))
        scale = likeliest_scale((table.y - prediction) / deviation, 1.0 * (is_seen & table.is_scored))
        process = Precise.of(take(found.process, -1))
        return Fitted(
            Kriging(leader.predictor.chart, table.indicators, process, scale, task.blind_spots),
            HeldOut(
                prediction, StraightCurve(prediction[None], scale * deviation), np.ones((1, rows)), scale * deviation
            ),
            is_seen,
            is_wanted,
        )
