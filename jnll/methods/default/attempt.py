"""The Gaussian process under one set of assumptions: sampled, conditioned, and scored on the held-out runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.data.repeats import has_company
from jnll.data.tied_values import rounding_step
from jnll.gp import calibration
from jnll.gp.all_rows import Rows, on_all_rows
from jnll.gp.edges.classifier import Classified, classified
from jnll.gp.edges.switch import Switch
from jnll.gp.ensemble import Unwarp, WarpedCurve
from jnll.gp.hyperparameters import Prior, Switches
from jnll.gp.inference import CHAIN_COUNT, Inference, Inferred
from jnll.gp.outliers import CHANCE
from jnll.gp.posterior import Posterior
from jnll.gp.priors import size_of
from jnll.gp.regimes import MOST_REGIMES, one_hot
from jnll.gp.runs import MID_RANGE, OutputRange, Runs, padded, padded_runs
from jnll.gp.schedule import SCHEDULES, Schedule, schedule_for
from jnll.gp.start import expected_rates
from jnll.gp.state import ChainEnds
from jnll.gp.stated_noise import StatedNoise
from jnll.gp.warps import WAVES
from jnll.methods.default.context import Context
from jnll.methods.default.held_out import PRIOR_COST, HeldOut, Reading
from jnll.methods.default.table import Table
from jnll.model.wrapped import Circle
from jnll.numerics.arrays import Array, Flag, Scalar, take, unstacked, xp
from jnll.numerics.precision import rounded

LEAST_WIDTH = 1e-6  # of a kink


class Assumptions(NamedTuple):
    """They change no shape, so all attempts share one compiled program. Arrays are `(rows,)` of the table."""

    is_seen: Array
    has_gradient: Array
    sides: Array  # each run's regime
    turns: Array  # of an angle, that each output lacks
    circle: Circle  # in the user's units
    seeks_outliers: Flag
    uses_gradients: Flag = True
    known_gradient_noise: Scalar = 0.0  # what an earlier attempt found, for one that does without them
    is_plain: Flag = False  # with no warps
    noise_varies: Flag = False
    variant: Array | int = 0  # which one proposed them, counting the first attempt


class Attempt(NamedTuple):
    """Outputs are in the task's units."""

    assumptions: Assumptions
    runs: Runs
    output_range: OutputRange
    inferred: Inferred
    posterior: Posterior
    scales: calibration.Scales
    stated: StatedNoise
    switch: Switch
    by_regime: Array  # (regimes, rows) each run's held-out prediction, were it in each
    held_out: HeldOut
    reading: Reading  # the one that suits it best
    score: Array
    at_probes: tuple[Array, Array]  # the first regime's predictions, and their mean square errors
    is_tested: Array  # False if Ctrl-C came before the runs were held out

    @property
    def own_regime(self) -> Array:
        """`(rows,)` each run's held-out prediction, given its regime."""
        return xp.sum(one_hot(self.assumptions.sides).T * self.by_regime, axis=0)

    @property
    def metric(self) -> Array:
        """`(n,)` weights of unit length, by how much each padded input matters."""
        return xp.sqrt(self.inferred.weights @ self.inferred.draws.metric**2)

    @property
    def gradient_noise(self) -> Array | None:
        """As a share of their root mean square."""
        variances = self.inferred.draws.gradient_noise
        if variances is None:
            return None
        own = xp.sqrt(self.inferred.weights @ variances)
        return xp.where(self.assumptions.uses_gradients, own, self.assumptions.known_gradient_noise)


def attempt(context: Context, assumptions: Assumptions) -> Attempt:
    table, is_seen = context.table, assumptions.is_seen
    y = table.y + _offsets(context, assumptions)
    output_range = OutputRange.of(y, is_seen)
    grad = None if table.grad is None else table.grad / output_range.width
    runs = padded_runs(table.x, output_range.to_unit(y), grad, is_seen, assumptions.has_gradient, table.relevance)
    rows, step = len(runs.y), _step(context, assumptions)
    known_variance = xp.maximum(table.stated_variance, step**2 / 12)  # that of a uniform rounding error
    runs = runs._replace(
        known_variance=padded(rounded(is_seen * known_variance / output_range.width**2), rows),
        repeat_variance=rounded(table.repeat_variance / output_range.width**2),
        sides=padded(1.0 * assumptions.sides, rows),
    )
    gradients = runs.gradients and runs.gradients._replace(
        values=runs.gradients.values * assumptions.uses_gradients,
        is_known=runs.gradients.is_known * assumptions.uses_gradients,
    )

    # A warp of the output would pull exact ties apart from the rest without limit, and learn a few steps one by one.
    has_ties = xp.where(step > 0, output_range.width < 2 * WAVES * step, (context.scorer.on_plateaus & is_seen).any())
    schedule, earlier, was_good = _resuming(context, assumptions, runs)
    inferred = Inference(
        priors=_priors(context, runs, output_range, assumptions, has_ties),
        runs=runs._replace(gradients=gradients),
        folds=padded(table.folds, rows),
        leaves_with_fold=padded(table.is_clustered | has_company(table.groups), rows),
        probes=_probes(context, runs),
        schedule=schedule,
        is_robust=assumptions.seeks_outliers,
        loops=context.task.loops,
    ).run(context.key, earlier, was_good)
    assumptions = assumptions._replace(is_seen=is_seen & ~inferred.is_outlier[: len(y)], seeks_outliers=False)
    return _scored(context, assumptions, runs.keeping(~inferred.is_outlier), output_range, inferred)


def with_all_rows(context: Context, found: Attempt) -> Attempt:
    """Conditioned on the task's good rows that the table has no room for, too."""
    task, runs, output_range, limits = context.task, found.runs, found.output_range, found.reading.limits
    is_censored = ~xp.any(found.reading.on_limits & found.assumptions.is_seen, axis=1) & limits.apply
    has_value = task.trusted & ~xp.any(is_censored[:, None] & (task.given_y == limits.ends[:, None]), axis=0)
    stated_variance = 0 * task.y if task.noise is None else task.noise**2
    rows = Rows(
        x=padded(context.table.indicators(task.x), runs.x.shape[1]),
        y=xp.where(has_value, output_range.to_unit(task.y), MID_RANGE),
        has_value=1.0 * has_value,
        known_variance=xp.maximum(stated_variance, _step(context, found.assumptions) ** 2 / 12) / output_range.width**2,
    )
    inferred = on_all_rows(found.inferred, runs, rows, task.loops)
    return found if task.loops.stopped else _scored(context, found.assumptions, runs, output_range, inferred)


def is_confirmed(table: Table, predicted: Array) -> Array:
    """`(rows,)` whether a close neighbour agrees with each run far better than the prediction. A tie may be a code."""
    gaps = xp.abs(table.y[:, None] - table.y)
    agrees = (gaps > 0) & (gaps < xp.abs(table.y - predicted)[:, None] / 2)
    return xp.any(agrees & (table.groups[:, None] == table.groups), axis=1)


def _resuming(
    context: Context, assumptions: Assumptions, runs: Runs
) -> tuple[Schedule, ChainEnds | None, Array | None]:
    """The schedule, any earlier chains of this variant, and the runs that those took as good."""
    schedule, memory = schedule_for(runs, context.effort), context.task.memory
    if memory is None:
        return schedule, None, None
    earlier = memory.chains.get(context.variants[int(assumptions.variant)])
    size = size_of(Prior(context.kernel, context.noise, np.zeros(0)).distributions(runs))
    if earlier is None or earlier.positions.shape[1] != size:
        return schedule._replace(most_draws=schedule.resumed().most_draws), None, None  # so that the attempts stack
    was_outlier = np.isin(context.table.given_y, memory.outliers) & assumptions.seeks_outliers
    return schedule.resumed(), earlier, 1 - padded(1.0 * was_outlier, len(runs.y))


def _scored(
    context: Context, assumptions: Assumptions, runs: Runs, output_range: OutputRange, inferred: Inferred
) -> Attempt:
    task, table, scorer, rows = context.task, context.table, context.scorer, len(context.table.y)
    offsets = _offsets(context, assumptions)
    span = output_range.to_unit(_span(context, assumptions, offsets))
    may_give_up = ~(table.is_clustered | task.blind_spots.thin | task.loops.stopped)
    posterior = calibration.posterior_of(inferred, runs, may_give_up, span)

    # Runs that tie on a floor are met exactly or not at all, and so say nothing of the errors' scale.
    is_telling = runs.has_value * padded(~scorer.on_plateaus, len(runs.y))
    scales = calibration.scales_of(
        inferred, runs, posterior, xp.where(is_telling.any(), is_telling, runs.has_value), table.is_clustered
    )
    stated = StatedNoise.fitted(runs.x, runs.known_variance, runs.has_value)
    unseen_variance = task.blind_spots.variance(task.scaling.inverse(table.probes))
    at_probes, variances = calibration.at_probes(inferred, posterior, scales.of_folds, unseen_variance)
    variances = output_range.width**2 * (variances + stated.variance(_probes(context, runs)))

    own = calibration.held_out_values(inferred, runs, posterior)
    in_each = task.loops.if_wanted(
        assumptions.sides.any(),
        lambda: task.loops.call(_in_each_regime, posterior, runs.x),
        otherwise=np.zeros((MOST_REGIMES, len(own))),
    )
    by_regime = (own + in_each - xp.sum(one_hot(runs.sides).T * in_each, axis=0))[:, :rows]
    unwarp = Unwarp(posterior.warp, output_range.lowest - offsets, output_range.width)
    scale = scales.of_runs[:rows] * posterior.warp.with_derivative(own[:rows])[1]
    curve = WarpedCurve(posterior.warp.forward(by_regime), scale, unwarp, reach=None)
    by_regime = output_range.from_unit(by_regime) - offsets

    readings = scorer.readings(assumptions.is_seen)
    given_regimes = HeldOut(
        by_regime, curve, one_hot(assumptions.sides).T, output_range.width * scales.of_runs[:rows], scales.gain
    )
    switch, chances, scores = _switched(context, assumptions, runs, given_regimes, readings)
    prediction = xp.sum(switch.trimmed(chances.T).T * by_regime, axis=0)
    denies_a_result = xp.any(inferred.is_outlier[:rows] & is_confirmed(table, prediction))
    log_prior = np.log(CHANCE) * xp.sum(~assumptions.has_gradient) - PRIOR_COST * (assumptions.circle.period > 0)
    score = xp.where(denies_a_result, -np.inf, scores.max() + log_prior)
    return Attempt(
        assumptions=assumptions,
        runs=runs,
        output_range=output_range,
        inferred=inferred,
        posterior=posterior,
        scales=scales,
        stated=stated,
        switch=switch,
        by_regime=by_regime,
        held_out=given_regimes._replace(prediction=prediction, chances=chances),
        reading=take(readings, scores.argmax()),
        score=score,
        at_probes=(output_range.from_unit(at_probes), variances),
        is_tested=np.array(not task.loops.stopped),
    )


def _switched(
    context: Context, assumptions: Assumptions, runs: Runs, given: HeldOut, readings: Reading
) -> tuple[Switch, Array, Array]:
    """The switch with the best score, its held-out chances, and that score under each reading.

    Regimes whose runs lie anywhere are only outliers that resemble each other. They score nothing.
    """
    table, scorer, loops, is_in = context.table, context.scorer, context.task.loops, given.chances
    counts = is_in @ assumptions.is_seen
    misses = xp.abs(xp.sum(is_in * given.prediction, axis=0) - table.y)
    width = xp.maximum(xp.mean(misses, where=assumptions.is_seen), LEAST_WIDTH)
    switch = Switch(
        table.indicators,
        (),
        np.arange(MOST_REGIMES) <= assumptions.sides.max(),
        xp.zeros(()),
        width,
        xp.asarray(Switch.trim),
    )
    at_kinks = [switch.replace(kink=sign).at_kink(given.prediction.T).T for sign in (1, -1)]
    anywhere = xp.maximum(counts[:, None] - is_in * assumptions.is_seen, 0)

    def scores_of(*chances: Array) -> Array:
        return scorer.scores(given._replace(chances=xp.stack(chances)), readings)

    scores = scores_of(is_in, anywhere / anywhere.sum(axis=0), *at_kinks)
    at_best, of_anywhere, of_kinks = scores[0].max(), scores[1].max(), scores[2:]

    def edge_of(regime: Array) -> Classified:
        beyond = runs._replace(has_value=runs.has_value * (runs.sides <= regime), sides=1.0 * (runs.sides == regime))
        is_wanted = take(switch.has_regime, regime) & (at_best - PRIOR_COST > of_kinks.max())
        chains = SCHEDULES[context.effort].edge_chains
        return classified(context.key, beyond, padded(table.folds, len(runs.y)), chains, loops, is_wanted)

    edges, beyond = loops.each(edge_of, np.arange(1, MOST_REGIMES))
    by_edges = switch.given(beyond[:, : len(table.y)].T, given.prediction.T).T
    has_regimes = assumptions.sides.any()
    scores = xp.concatenate([scores_of(by_edges) - PRIOR_COST * has_regimes, of_kinks])
    best = xp.where(has_regimes, scores.max(axis=1).argmax(), 0)
    scores, chances, kink = take((scores, xp.stack([by_edges, *at_kinks]), np.array([0.0, 1.0, -1.0])), best)
    is_scattered = has_regimes & (scores.max() < of_anywhere - PRIOR_COST)
    return switch.replace(edges=tuple(unstacked(edges)), kink=kink), chances, xp.where(is_scattered, -np.inf, scores)


def _in_each_regime(posterior: Posterior, x: Array) -> Array:
    return jax.lax.map(lambda side: jax.vmap(posterior.predicting(side).output)(x), jnp.arange(1.0 * MOST_REGIMES))


def _span(context: Context, assumptions: Assumptions, offsets: Array) -> Array:
    """`(2,)` the least and the most that the process should reach, which takes in a floor that it has not seen."""
    lowest, width = OutputRange.of(context.table.y + offsets, assumptions.is_seen | context.scorer.on_plateaus)
    return xp.stack([lowest, lowest + width])


def _offsets(context: Context, assumptions: Assumptions) -> Array:
    """What unwraps each run's angle, in the task's units."""
    return assumptions.turns * assumptions.circle.period / context.task.scaling.deviation


def _step(context: Context, assumptions: Assumptions) -> Array:
    return rounding_step(context.table.y, assumptions.is_seen) * xp.logical_not(assumptions.is_plain)


def _probes(context: Context, runs: Runs) -> Array:
    return padded(context.table.indicators(context.table.probes), runs.x.shape[1])


def _priors(
    context: Context, runs: Runs, output_range: OutputRange, assumptions: Assumptions, has_ties: Array
) -> Prior:
    """One for each chain."""
    output_zero = output_range.to_unit(context.task.scaling.standard(xp.zeros(())))
    rates = expected_rates(runs, xp.append(padded(context.table.zeros, runs.x.shape[1]), output_zero))
    is_warped = xp.logical_not(assumptions.is_plain)
    switches = Switches(is_warped, is_warped & ~has_ties, xp.asarray(assumptions.noise_varies))
    return Prior(context.kernel, context.noise, rates, jax.tree.map(lambda on: on * np.ones(CHAIN_COUNT), switches))
