"""A process for more runs than can be factorised: those that can become inducing points for all the rest."""

from dataclasses import replace

from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import FittedProcess, calibrated, known_variance
from jnll.fitting.numbers.record import SURELY_BAD, held_out_mean_square
from jnll.fitting.numbers.score import Ties
from jnll.gp.all_rows import Rows, on_all_rows
from jnll.gp.runs import MID_RANGE, padded
from jnll.numerics.arrays import Array, Flag, xp


def screened(context: Context, process: FittedProcess, ties: Ties, is_smooth: Flag = True) -> Context:
    """The context without the outliers, which among the further rows are those far from a smooth process."""
    task = context.task
    predicted = task.scaling.standard(ties.limits.clip(process.predictor.mean(task.given_x)))
    usual = held_out_mean_square(context, process.held_out.prediction, process.assumptions.is_seen)
    is_far = (predicted - task.y) ** 2 >= SURELY_BAD**2 * usual + 1  # and at least a standard deviation off
    is_outlier = is_far & is_smooth & context.is_robust
    is_kept = process.assumptions.is_seen | ties.is_on_a_limit
    return replace(context, task=replace(task, trusted=context.data.for_all_rows(is_kept, task.trusted & ~is_outlier)))


def with_all_rows(context: Context, process: FittedProcess, ties: Ties) -> FittedProcess:
    """The process conditioned on the values of all trusted rows. If it does without a floor, it does so there too."""
    task, assumptions, runs, output_range = context.task, process.assumptions, process.runs, process.output_range
    is_censored: Array = ties.limits.apply & ~xp.any(ties.on_limits & assumptions.is_seen, axis=1)
    has_value = task.trusted & ~xp.any(is_censored[:, None] & (task.given_y == ties.limits.ends[:, None]), axis=0)
    stated_variance = 0 * task.y if task.noise is None else task.noise**2
    rows = Rows(
        x=padded(context.data.indicators(task.x), runs.x.shape[1]),
        y=xp.where(has_value, output_range.to_unit(task.y), MID_RANGE),
        has_value=1.0 * has_value,
        known_variance=known_variance(context, assumptions, stated_variance) / output_range.width**2,
    )
    inferred = on_all_rows(process.inferred, runs, rows, task.loops)
    return process if task.loops.stopped else calibrated(context, assumptions, runs, output_range, inferred)
