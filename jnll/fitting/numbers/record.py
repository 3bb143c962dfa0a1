"""What the held-out runs say of a fit: its measured errors, the error to expect at new points, and its outliers."""

import numpy as np

from jnll.data.metrics import held_out_errors, sensitivity_shares
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import FittedProcess, likeliest_map
from jnll.fitting.numbers.score import Ties
from jnll.gp.validation import FOLDS
from jnll.model.chart import in_frame_of
from jnll.model.diagnostics import BAD_GRADIENT, BAD_RUN, Diagnostics, highest_plausible_q2
from jnll.numerics.arrays import TINY, Array, Flag, is_traced, take, xp

SURELY_BAD = 30.0  # a residual this many times the others' root mean square is no true result


def held_out_mean_square(context: Context, predicted: Array, is_seen: Array) -> Array:
    """Of the residuals of held-out predictions `(rows,)`, over the runs that are seen and scored."""
    return xp.mean((predicted - context.data.y) ** 2, where=is_seen & context.data.is_scored)


def diagnostics_of(
    context: Context, process: FittedProcess, ties: Ties, predicted: Array, is_good: Array, is_process_alone: Flag
) -> Diagnostics:
    """Those of a model that is built on this process, in the task's units.

    Args:
        ties: the model's explanation of any tied outputs.
        predicted: `(rows,)` its held-out predictions, within any floor and ceiling.
        is_good: `(rows,)` the runs that it does not take as outliers.
        is_process_alone: whether its active coordinate is the process's warped output, and not the standard output.
    """
    task, data = context.task, context.data
    squares = (predicted - data.y) ** 2

    # An outlier counts as an error unless it cannot be true. If all other runs are equal, they give no measure of that.
    may_be_true = (squares < SURELY_BAD**2 * held_out_mean_square(context, predicted, is_good)) | ~data.vary(is_good)
    is_counted = data.is_scored & ~ties.is_code & (is_good | may_be_true)
    true = xp.where(is_counted, data.y, np.nan)
    expected = _expected_error(context, process, ties, predicted, is_good)
    of_outliers = xp.mean(xp.where(is_counted & ~is_good, squares, 0))

    in_order = xp.argsort(data.rows)
    if not is_traced(true):  # a traced fit cannot drop the runs that do not count
        in_order = in_order[is_counted[in_order]]
    warped = process.posterior.warp.forward(process.output_range.to_unit(predicted))
    stated_variance = process.output_range.width**2 * process.runs.mean(process.runs.known_variance)
    verdicts = xp.where(is_good, BAD_GRADIENT * ~process.assumptions.has_gradient, BAD_RUN)
    return Diagnostics(
        **held_out_errors(true, predicted, xp.sqrt(expected**2 + of_outliers))._asdict(),
        expected_q2=highest_plausible_q2(context.covers_the_box * expected, xp.nanstd(true)),
        error_source=f"leave-one-out, with the hyperparameters refitted in {FOLDS} folds",
        held_out=take(xp.column_stack([data.y, predicted]), in_order),
        held_out_rows=take(data.rows, in_order),
        held_out_coordinates=take(xp.where(is_process_alone, warped, predicted), in_order),
        held_out_sensitivity=None if task.space.categorical.any() else _held_out_sensitivity(process),
        value_noise=xp.sqrt(process.noise_variance + stated_variance),
        gradient_noise=process.gradient_noise,
        verdicts=data.for_all_rows(verdicts, BAD_RUN * ~task.trusted).astype(np.int8),
        clustered=xp.asarray(data.folds.is_clustered),
        chains_agree=xp.asarray(process.inferred.chains_agree),
        interrupted=task.loops.stopped,
    )


def _expected_error(context: Context, process: FittedProcess, ties: Ties, predicted: Array, is_good: Array) -> Array:
    """The root mean square error of the process's calibrated posterior at new points, corrected for the whole model.

    Where the model predicts the held-out runs better than the process does, that error shrinks in proportion. Where it
    does worse, as it does near edges, the excess is added.
    """
    data, limits = context.data, ties.limits.replace(ends=context.task.scaling.standard(ties.limits.ends))
    at_probes, deviation = process.at_probes[0], xp.sqrt(process.at_probes[1])
    at_new_points = xp.mean((limits.clip(at_probes + deviation) - limits.clip(at_probes - deviation)) ** 2) / 4

    has_own_error = process.assumptions.is_seen & (not ties.has_edge)  # beside an edge, all error is put down to that
    own = xp.where(has_own_error, limits.clip(process.held_out.prediction), data.y)
    of_process, of_model = (held_out_mean_square(context, one, is_good) for one in (own, predicted))
    gain = xp.minimum(of_model / (of_process + TINY), 1) * (of_process > 0)
    return xp.sqrt(gain * at_new_points + xp.maximum(of_model - of_process, 0))


def _held_out_sensitivity(process: FittedProcess) -> Array | None:
    """As `Model.sensitivity`, but each run's active direction is the one predicted without it."""
    runs, predicted = process.runs, process.inferred.held_out.grad
    if runs.gradients is None or predicted is None:
        return None
    warp, rotation = likeliest_map(process.posterior, runs.x.shape[1])

    def in_coordinates(grad: Array) -> Array:
        return runs.varies * grad / warp.with_derivative(runs.x)[1] @ rotation.matrix.T

    is_whole = xp.all(runs.gradients.is_known == runs.varies, axis=1, keepdims=True)
    derivatives = in_frame_of(in_coordinates(predicted), in_coordinates(runs.gradients.values))
    return sensitivity_shares(is_whole * derivatives + np.float64(TINY))
