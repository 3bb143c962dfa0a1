"""From the best attempt to a predictor, and to what it knows about itself."""

import numpy as np

from jnll.data.metrics import sensitivity_shares
from jnll.data.tied_values import rounding_step
from jnll.gp.ensemble import ActiveCoordinate, ProcessEnsemble, Unwarp
from jnll.gp.posterior import Posterior
from jnll.gp.two_regimes import TwoRegimes
from jnll.gp.validation import FOLDS
from jnll.gp.warps import Warp
from jnll.methods.joint.attempt import Attempt
from jnll.methods.joint.blend import Blend
from jnll.methods.joint.learned_maps import Stacked
from jnll.methods.joint.table import Table
from jnll.model.bounded import Bounded, Limits
from jnll.model.chart import Chart, in_frame_of
from jnll.model.diagnostics import BAD_GRADIENT, BAD_RUN, Diagnostics
from jnll.model.findings import Findings
from jnll.model.maps import Chain, Linear
from jnll.model.predictor import Predictor
from jnll.nll.method import Task
from jnll.nll.network import Network
from jnll.numerics.arrays import TINY, Array, is_traced, take, xp
from jnll.numerics.precision import Precise

OVERESTIMATE = 2.0  # the factor by which the expected error may well be too high
SURELY_BAD = 30.0  # times the root mean square residual of the other runs


def blended(base: Predictor, attempt: Attempt, stacked: Stacked, table: Table) -> Predictor:
    """A network that carries most of the weight lends the model its coordinates."""
    predictor = base
    for lean in (stacked.additive, stacked.network):
        if lean is not None and (is_traced(lean) or lean.weight > 0):
            predictor = Blend(base.chart, predictor, lean.ensemble, table.indicators, lean.weight, lean.shrinkage)
    if predictor is base:
        return base
    lean, limits = stacked.network, attempt.assembled.limits[0]
    if lean is not None and not is_traced(lean) and lean.weight > 1 / 2 and not len(table.indicators.codes):
        first = take(lean.ensemble.members, 0)
        assert isinstance(first, Network)
        predictor = predictor.replace(chart=base.chart.replace(map=Chain((lean.ensemble.standardise, first.map))))
    if is_traced(limits):  # these are one regime's limits, and a blend is made only if there is no other
        return Bounded.of(predictor, limits.replace(apply=limits.apply & ~attempt.assembled.has_two_regimes))
    return Bounded.of(predictor, limits) if limits.apply.any() else predictor


def predictor_of(attempt: Attempt, table: Table, task: Task) -> Predictor:
    """With only the parts that the runs call for. Traced, it has them all, and those that are not needed do nothing."""
    assembled = attempt.assembled
    needs_all = is_traced(attempt)

    def regime(side: int) -> Predictor:
        ensemble, limits = ensemble_of(attempt, table, task, side), assembled.limits[side]
        return Bounded.of(ensemble, limits) if needs_all or limits.apply.any() else ensemble

    first = regime(0)
    if assembled.edge is None or not (needs_all or assembled.has_two_regimes):
        return first
    return TwoRegimes(first.chart, first, regime(1), table.indicators, assembled.edge, assembled.switch)


def ensemble_of(attempt: Attempt, table: Table, task: Task, side: int = 0) -> ProcessEnsemble:
    posterior = attempt.posterior.predicting(side)
    return ProcessEnsemble(
        chart=Chart(task.scaling, Chain(_likeliest_map(posterior, task.x.shape[1]))),
        head=ActiveCoordinate(table.indicators, Precise.of(posterior)),
        unwarp=Unwarp(posterior.warp, *attempt.output_range),
        calibration=attempt.scales.of_intervals,
        unseen=task.blind_spots,
        stated=attempt.stated,
    )


def scored_runs(attempt: Attempt, table: Table) -> Array:
    """`(rows,)` of the table. A discounted run counts as a miss, unless it lies so far off that it cannot be right."""
    squares = (attempt.assembled.held_out - table.y) ** 2
    usual = xp.mean(squares, where=attempt.settings.has_value & table.is_scored)
    return table.is_scored & (attempt.settings.has_value | (squares < SURELY_BAD**2 * usual))


def diagnostics_of(attempt: Attempt, stacked: Stacked, table: Table, task: Task) -> Diagnostics:
    """In the task's units, but for the findings."""
    inferred, assembled = attempt.inferred, attempt.assembled
    in_order = xp.argsort(table.rows)
    predicted = take(stacked.held_out, in_order)
    is_counted = attempt.settings.has_value & table.is_scored
    before, after = (xp.mean((one - table.y) ** 2, where=is_counted) for one in (assembled.held_out, stacked.held_out))
    is_process_alone = ~assembled.has_two_regimes & (stacked.weight == 0)
    error = assembled.error * xp.where(stacked.weight > 0, xp.sqrt(after / (before + TINY)), 1)
    warped = attempt.posterior.warp.forward(attempt.output_range.to_unit(predicted))
    noise_variance = inferred.weights @ inferred.draws.value_noise + attempt.runs.mean(attempt.runs.known_variance)
    is_doubtful = scored_runs(attempt, table) & ~attempt.settings.has_value
    of_doubtful = xp.mean(xp.where(is_doubtful, assembled.held_out - table.y, 0) ** 2)
    is_whole_box = ~(task.blind_spots.thin | table.is_clustered)  # or the verdict is said to hold only near the runs
    variance = xp.var(table.y, where=attempt.settings.has_value)
    has_categories = task.space.categorical.any()
    return Diagnostics(
        error=xp.sqrt(error**2 + of_doubtful),
        expected_q2=1 - xp.where(is_whole_box, error / OVERESTIMATE, 0) ** 2 / variance,
        error_source=f"leave-one-out, with the hyperparameters refitted in {FOLDS} folds",
        held_out=xp.column_stack([take(table.y, in_order), predicted]),
        held_out_rows=take(table.rows, in_order),
        held_out_coordinates=xp.where(is_process_alone, warped, predicted),
        held_out_sensitivity=None if has_categories else _held_out_sensitivity(attempt),
        value_noise=attempt.output_range.width * xp.sqrt(noise_variance),
        gradient_noise=attempt.gradient_noise,
        verdicts=_verdicts(attempt, table, task),
        clustered=xp.asarray(table.is_clustered),
        chains_agree=xp.asarray(inferred.chains_agree),
        map_weight=xp.asarray(stacked.weight),
        interrupted=task.loops.stopped,
        findings=_findings(attempt, table, task),
    )


def _findings(attempt: Attempt, table: Table, task: Task) -> Findings:
    settings, switch = attempt.settings, attempt.assembled.switch
    return Findings(
        limits=Limits(attempt.plateaus.ends, attempt.plateaus.is_plateau),
        runs_on_limits=attempt.plateaus.holds.sum(axis=1),
        runs_in_second_regime=settings.sides.sum(),
        has_jump=(switch.by_edge != 0) & settings.sides.any(),
        kink=switch.by_envelope,
        noise_varies=xp.asarray(settings.noise_varies),
        is_plain=xp.asarray(settings.is_plain),
        rounding_step=task.scaling.deviation * rounding_step(table.y, settings.has_value),
        repeat_deviation=task.scaling.deviation * xp.sqrt(table.repeat_variance),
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
    return table.for_all_rows(in_table, BAD_RUN * ~task.trusted).astype(np.int8)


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
