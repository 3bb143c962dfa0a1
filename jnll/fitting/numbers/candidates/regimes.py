"""Jumps and kinks: up to four regimes, each a smooth function."""

import jax
import jax.numpy as jnp
import numpy as np

from jnll.fitting.numbers.candidates.base import NEARLY_EXACT, Fit, absolute_residuals, best_of, metric_of
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import Assumptions, FittedProcess
from jnll.fitting.numbers.score import PRIOR_COST
from jnll.gp.edges.classifier import classified
from jnll.gp.edges.search import likeliest_partition
from jnll.gp.edges.switch import Switch
from jnll.gp.posterior import Posterior
from jnll.gp.regimes import MOST_REGIMES
from jnll.gp.schedule import SCHEDULES
from jnll.gp.validation import FOLDS
from jnll.model.mixture import Mixture
from jnll.numerics.arrays import Array

FEWEST_ROWS = 16  # that can show an output to have regimes: with fewer, anything explains them
PROMISE = 0.9  # the gain in log likelihood for each run that is asked of a partition which errs as much as the process
MISPLACED = 3.0  # how many times nearer another regime must come to a run, for it to move there
LEAST_WIDTH = 1e-6  # of a kink


def regimes(context: Context, fits: list[Fit]) -> Assumptions | None:
    """The runs fall into regimes, as a quick search suggests. Runs that were left out as outliers may be one."""
    data, memory, best = context.data, context.task.memory, best_of(fits)
    is_free = data.trusted & ~best.ties.is_code & (best.is_seen | ~best.ties.is_on_a_limit)
    if not context.is_testable or is_free.sum() < FEWEST_ROWS:
        return None
    error = absolute_residuals(context, best)[is_free].mean()
    was_skipped = memory is not None and "Regimes" not in memory.chains  # a run in a new regime would end the memory
    if error <= NEARLY_EXACT or was_skipped:
        return None

    w = (data.x - data.x.mean(axis=0)) * metric_of(context, best)
    found = likeliest_partition(w, data.y, is_free, priority=~best.is_seen)
    is_stray = found.is_stray
    if is_stray.any():  # a run that is alone in its regime would hide the others
        found = likeliest_partition(w, data.y, is_free & ~is_stray, priority=~best.is_seen)
        is_stray = is_stray | found.is_stray
    if found.evidence <= PROMISE * found.error / error:
        return None
    is_seen = is_free & ~(is_stray & context.is_robust)
    return best.process.assumptions._replace(
        is_seen=is_seen, sides=_renumbered(found.sides, is_seen), noise_varies=False
    )


def reassigned(context: Context, fits: list[Fit]) -> Assumptions | None:
    """The search's functions are crude, so the process that was just fitted moves the runs that they misplaced."""
    latest = fits[-1]
    if latest.switch is None:
        return None
    process, before = latest.process, latest.process.assumptions
    by_regime = process.output_range.from_unit(_held_out_by_regime(context, process)) - before.offsets
    own = absolute_residuals(context, latest)

    # A misplaced run drags its regime onto the true one, and then both predict it equally badly.
    gaps = np.maximum(np.abs(by_regime - process.held_out.prediction), own[before.is_seen].mean())
    is_other = np.arange(len(by_regime))[:, None] != before.sides
    others = np.where(is_other, np.minimum(np.abs(by_regime - context.data.y), gaps), np.inf)
    is_misplaced = before.is_seen & (MISPLACED * others.min(axis=0) < own)
    sides = _renumbered(np.where(is_misplaced, others.argmin(axis=0), before.sides), before.is_seen)
    return before._replace(sides=sides) if is_misplaced.any() and sides.any() else None


def with_regimes(context: Context, fit: Fit) -> Fit:
    """A process of several regimes, with the switch between them that scores best.

    The output may be the highest regime or the lowest, which gives a kink, or it may jump at learned edges.
    """
    data, process, assumptions = context.data, fit.process, fit.process.assumptions
    in_unit_range = _held_out_by_regime(context, process)
    by_regime = process.output_range.from_unit(in_unit_range) - assumptions.offsets
    curve = fit.held_out.curve.replace(location=process.posterior.warp.forward(in_unit_range))
    ensemble = process.predictor
    parts = tuple(ensemble.predicting(side) for side in range(len(by_regime)))

    def switched(switch: Switch, chances: Array, cost: float = 0.0) -> Fit:
        """From the switch, and the held-out chances `(regimes, rows)` that it gives."""
        prediction = np.sum(switch.trimmed(chances.T).T * by_regime, axis=0)
        held_out = fit.held_out._replace(prediction=prediction, curve=curve, chances=chances)
        score, ties = context.scorer.best(held_out, fit.is_seen)
        predictor = Mixture(ensemble.chart, parts, switch)
        return fit._replace(predictor=predictor, held_out=held_out, ties=ties, score=score - cost, switch=switch)

    width = max(absolute_residuals(context, fit)[fit.is_seen].mean(), LEAST_WIDTH)
    kinks = [Switch.at_a_kink(data.indicators, sign, width) for sign in (1, -1)]
    options = [switched(kink, kink.chances_at_kink(by_regime.T).T) for kink in kinks]
    if fit.score - PRIOR_COST > best_of(options).score:  # edges can at best put each run in its own regime
        options.append(switched(*_edges(context, process), cost=PRIOR_COST))

    best = best_of(options)
    is_in = (np.arange(len(parts))[:, None] == assumptions.sides) & fit.is_seen
    others_in_regime = is_in.sum(axis=1, keepdims=True) - is_in
    anywhere = switched(kinks[0], others_in_regime / others_in_regime.sum(axis=0), cost=PRIOR_COST)
    return best._replace(score=-np.inf) if is_scattered(best, anywhere) else best


def is_scattered(switched: Fit, anywhere: Fit) -> bool:
    """Whether the regimes score better as lying anywhere. They are then only outliers that resemble each other."""
    return switched.score < anywhere.score


def _edges(context: Context, process: FittedProcess) -> tuple[Switch, Array]:
    """A switch with an edge that sets each regime apart from those before it, and its held-out chances."""
    runs, data, chains = process.runs, context.data, SCHEDULES[context.effort].edge_chains
    edges = []
    for regime in range(1, process.assumptions.sides.max() + 1):
        labelled = runs._replace(has_value=runs.has_value * (runs.sides <= regime), sides=1.0 * (runs.sides == regime))
        edges.append(classified(context.key, labelled, data.folds.labels(FOLDS), chains, context.task.loops))
    switch = Switch.at_edges(data.indicators, tuple(one.edge for one in edges))
    return switch, switch.chances_beyond(np.column_stack([one.held_out for one in edges])).T


def _held_out_by_regime(context: Context, process: FittedProcess) -> np.ndarray:
    """`(regimes, rows)` each run's held-out prediction, were it in each regime, where the outputs span 0 to 1."""
    assumptions, rows = process.assumptions, np.arange(len(context.data.y))
    in_each = context.task.loops.call(_in_each_regime, process.posterior, process.runs.x)
    own = process.output_range.to_unit(process.held_out.prediction + assumptions.offsets)
    return own + in_each[: assumptions.sides.max() + 1, rows] - in_each[assumptions.sides, rows]


def _in_each_regime(posterior: Posterior, x: Array) -> Array:
    return jax.lax.map(lambda side: jax.vmap(posterior.predicting(side).output)(x), jnp.arange(1.0 * MOST_REGIMES))


def _renumbered(sides: Array, is_seen: Array) -> np.ndarray:
    """The regimes counted anew from 0, without any that has no run which is seen."""
    return np.maximum(np.searchsorted(np.unique(sides[is_seen]), sides, side="right") - 1, 0)
