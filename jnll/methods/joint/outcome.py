"""From the best attempt to a predictor, and to what it knows about itself."""

import numpy as np

from jnll.data.metrics import sensitivity_shares
from jnll.gp.calibration import held_out_values
from jnll.gp.ensemble import ActiveCoordinate, ProcessEnsemble, Unwarp
from jnll.gp.posterior import Posterior
from jnll.gp.validation import FOLDS
from jnll.gp.warps import Warp
from jnll.methods.joint.attempt import Attempt
from jnll.methods.joint.table import Table
from jnll.model.chart import Chart, in_frame_of
from jnll.model.diagnostics import BAD_GRADIENT, BAD_RUN, Diagnostics
from jnll.model.maps import Chain, Linear
from jnll.nll.method import Task
from jnll.numerics.arrays import TINY, Array, take, xp
from jnll.numerics.precision import Precise


def ensemble_of(attempt: Attempt, table: Table, task: Task) -> ProcessEnsemble:
    posterior = attempt.posterior
    return ProcessEnsemble(
        chart=Chart(task.scaling, Chain(_likeliest_map(posterior, task.x.shape[1]))),
        head=ActiveCoordinate(table.indicators, Precise.of(posterior)),
        unwarp=Unwarp(posterior.warp, *attempt.output_range),
        calibration=attempt.calibration,
        unseen=task.blind_spots,
    )


def diagnostics_of(attempt: Attempt, table: Table, task: Task) -> Diagnostics:
    """In the task's units."""
    inferred, posterior = attempt.inferred, attempt.posterior
    in_order = xp.argsort(table.rows)
    predicted = take(held_out_values(inferred, attempt.runs, posterior), in_order)
    has_categories = task.space.categorical.any()
    return Diagnostics(
        error=attempt.error,
        error_source=f"leave-one-out, with the hyperparameters refitted in {FOLDS} folds",
        held_out=xp.column_stack([take(table.y, in_order), attempt.output_range.from_unit(predicted)]),
        held_out_rows=take(table.rows, in_order),
        held_out_coordinates=posterior.warp.forward(predicted),
        held_out_sensitivity=None if has_categories else _held_out_sensitivity(attempt),
        value_noise=attempt.output_range.width * xp.sqrt(inferred.weights @ inferred.draws.value_noise),
        gradient_noise=attempt.gradient_noise,
        verdicts=_verdicts(attempt, table, task),
        clustered=xp.asarray(table.is_clustered),
        interrupted=task.loops.stopped,
    )


def _likeliest_map(posterior: Posterior, n: int) -> tuple[Warp, Linear]:
    """That draw's warp of the inputs, and a rotation whose first axes span its learned directions."""
    draw = take(posterior.draws, 0)
    directions = draw.process.kernel.directions(n)
    longest_first = take(directions.T, xp.argsort(-xp.linalg.norm(directions, axis=0))).T
    rotation = xp.linalg.qr(xp.column_stack([longest_first, np.eye(n)]))[0].T
    return draw.input_warp.of_variables(slice(n)), Linear(rotation)


def _verdicts(attempt: Attempt, table: Table, task: Task) -> Array:
    """For each row of the task. One that the table has no room for keeps the verdict that screening gave it."""
    settings = attempt.settings
    in_table = xp.where(settings.has_value, BAD_GRADIENT * ~settings.has_gradient, BAD_RUN)
    rows, in_table = take((table.rows, in_table), xp.argsort(table.rows))
    every_row = np.arange(len(task.y))
    nearest, verdicts = take((rows, in_table), xp.minimum(xp.searchsorted(rows, every_row), len(rows) - 1))
    return xp.where(nearest == every_row, verdicts, BAD_RUN * ~task.trusted).astype(np.int8)


def _held_out_sensitivity(attempt: Attempt) -> Array | None:
    """As `Model.sensitivity`, but each run's active direction is the one predicted without it."""
    runs, predicted = attempt.runs, attempt.inferred.held_out.grad
    if runs.gradients is None or predicted is None:
        return None
    warp, rotation = _likeliest_map(attempt.posterior, runs.x.shape[1])

    def in_coordinates(grad: Array) -> Array:
        return runs.varies * grad / warp.with_derivative(runs.x)[1] @ rotation.matrix.T

    is_whole = xp.all(runs.gradients.is_known == runs.varies, axis=1, keepdims=True)
    derivatives = in_frame_of(in_coordinates(predicted), in_coordinates(runs.gradients.values))
    return sensitivity_shares(is_whole * derivatives + np.float64(TINY))
