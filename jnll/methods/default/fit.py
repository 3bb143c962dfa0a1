"""The default fit, from the candidates to their weights."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jnll.data.wild import wild_gradients
from jnll.gp.validation import FOLDS
from jnll.methods.default.attempt import Assumptions, Attempt, attempt, with_all_rows
from jnll.methods.default.candidates.base import Candidates, Fitted, Leader, Rival, Variant
from jnll.methods.default.candidates.outliers import SURELY_BAD
from jnll.methods.default.context import Context
from jnll.methods.default.held_out import HeldOut, Reading
from jnll.methods.default.predictors import predictor_of
from jnll.methods.default.stacking import likeliest_weights, median_shares, stacking_weights
from jnll.model.memory import Memory
from jnll.model.mixture import Batch, Weights
from jnll.model.wrapped import Circle
from jnll.numerics.arrays import TINY, Array, Flag, is_traced, stacked, take, unstacked, xp
from jnll.numerics.loops import Tried

MOST_PROCESSES = 2  # in the mixture
FIRST = "Warped"  # the name of the first attempt


class Stacked(NamedTuple):
    """The parts are some attempts at the process, the best first, and then the rivals."""

    context: Context
    attempts: Attempt  # stacked
    rivals: list[Fitted]
    parts: tuple  # of predictors, as a `Mixture` takes them
    weights: Weights
    by_name: dict[str, Array]  # the candidates' weights in the distribution
    reading: Reading
    held_out: Array  # (rows,) predictions before any floor, under weights that were chosen without each run's fold
    memory: Memory | None

    @property
    def leader(self) -> Attempt:
        return take(self.attempts, 0)


def stack_of(context: Context, candidates: Candidates) -> Stacked:
    variants = [one for one in candidates if issubclass(one, Variant)]
    proposals = [partial(_proposed, context, one, index) for index, one in enumerate(variants, 1)]
    loops = context.task.loops
    tried = loops.attempts(partial(attempt, context), _first(context), proposals, _score)
    attempts, is_real = _best_few(context, tried)
    if len(context.task.y) > len(context.table.y):  # so many rows take minutes, and leave little doubt
        context = _screened(context, take(attempts, 0))
        attempts, is_real = stacked([with_all_rows(context, take(attempts, 0))]), is_real[:1]
    processes = loops.each(partial(predictor_of, context), attempts)

    leader, rivals = take(attempts, 0), {}
    earlier_losers = () if context.task.memory is None else context.task.memory.losers
    least_error = _error(context, leader, leader.held_out.prediction)
    for rival in (one for one in candidates if issubclass(one, Rival) and one.__name__ not in earlier_losers):
        found = None if loops.stopped else rival().fit(context, Leader(leader, take(processes, 0), least_error))
        if found is not None and not loops.stopped:
            rivals[rival.__name__] = found
            error = _error(context, leader, found.held_out.prediction)
            least_error = xp.where(found.is_real & (error < least_error), error, least_error)

    weights, reading, held_out = _weighed(context, attempts, is_real, list(rivals.values()))
    of_processes, of_rivals = xp.split(weights.of_distribution, [len(is_real)])
    origins = attempts.assumptions.variant
    by_name: dict[str, Array] = {name: of_processes @ (origins == i) for i, name in enumerate(context.variants)}
    by_name |= dict(zip(rivals, of_rivals, strict=True))
    is_lasting = not (is_traced(of_rivals) or loops.stopped)
    memory = _memory(context, tried.results, {name: by_name[name] for name in rivals}) if is_lasting else None
    parts = (Batch(processes), *(one.predictor for one in rivals.values()))
    return Stacked(context, attempts, list(rivals.values()), parts, weights, by_name, reading, held_out, memory)


def variant_names(candidates: Candidates) -> tuple[str, ...]:
    return FIRST, *(one.__name__ for one in candidates if issubclass(one, Variant))


def _proposed(
    context: Context, variant: type[Variant], index: int, leader: Attempt, latest: Attempt
) -> tuple[Flag, Assumptions]:
    is_wanted, assumptions = variant.propose(context, leader, latest)
    return is_wanted, assumptions._replace(variant=index)


def _memory(context: Context, attempts: Attempt, rival_weights: dict[str, Array]) -> Memory:
    """With that of any earlier fit, for the candidates that this one has not tried."""
    earlier = context.task.memory or Memory({}, np.zeros(0), (), len(context.task.y))
    names = [context.variants[index] for index in np.ravel(attempts.assumptions.variant)]
    is_outlier = attempts.inferred.is_outlier[0, : len(context.table.y)]
    return earlier.replace(
        chains=earlier.chains | dict(zip(names, unstacked(attempts.inferred.ends), strict=True)),
        outliers=context.table.given_y[is_outlier],
        losers=(*earlier.losers, *(name for name, weight in rival_weights.items() if weight == 0)),
    )


def _first(context: Context) -> Assumptions:
    table = context.table
    is_tame = table.trusted if table.grad is None else ~(context.is_robust & wild_gradients(table.grad, table.trusted))
    seeks_outliers = context.is_robust & ~context.scorer.has_two_values
    rows, no_circle = len(table.y), Circle(np.zeros(()), np.zeros(()))
    return Assumptions(table.trusted, is_tame, np.zeros(rows, int), np.zeros(rows), no_circle, seeks_outliers)


def _score(found: Attempt) -> Array:
    return found.score


def _best_few(context: Context, tried: Tried[Attempt]) -> tuple[Attempt, Array]:
    """The leader, and those that add most to it; and whether each is one at all."""
    is_real = tried.is_real & (tried.results.score > -np.inf)
    best = xp.where(is_real, tried.results.score, -np.inf).argmax()
    leader = take(tried.results, best)
    is_real &= context.task.loops.each(partial(_is_alternative, leader=leader), tried.results.assumptions)
    readings = context.scorer.readings(leader.assumptions.is_seen)
    likelihoods = context.task.loops.each(lambda one: context.scorer.likelihoods(one, readings), tried.results.held_out)
    likelihoods = take(xp.moveaxis(likelihoods, 1, 0), context.scorer.scores(leader.held_out, readings).argmax())
    is_best = np.arange(len(is_real)) == best
    weights = stacking_weights((is_real | is_best)[:, None] * likelihoods, 1.0 * context.table.is_scored)
    kept = xp.argsort(-(weights + is_best), stable=True)[:MOST_PROCESSES]
    return take((tried.results, is_best | (weights > 0)), kept)


def _is_alternative(other: Assumptions, leader: Attempt) -> Array:
    """Whether it is another explanation. Leaving out a run that the leader explains is none."""
    own = leader.assumptions
    leaves_out_more = xp.any(own.is_seen & ~other.is_seen & ~leader.reading.on_limits.any(axis=0))
    differs = xp.any(own.is_seen != other.is_seen) | (own.sides.any() != other.sides.any())
    differs |= (own.noise_varies != other.noise_varies) | (own.is_plain != other.is_plain)
    return differs & ~leaves_out_more & (own.circle.period == other.circle.period)


def _weighed(
    context: Context, attempts: Attempt, is_real: Array, rivals: list[Fitted]
) -> tuple[Weights, Reading, Array]:
    """The weights, the reading of the ties that suits the mixture best, and the mixture's held-out predictions."""
    scorer, table, counts = context.scorer, context.table, 1.0 * context.table.is_scored
    readings = scorer.readings(attempts.assumptions.is_seen[0])

    def summary(found: HeldOut) -> tuple[Array, Array, Array]:
        typical_scale = found.gain * xp.exp(xp.mean(xp.log(found.scale), where=table.is_scored))
        return scorer.likelihoods(found, readings), found.prediction, typical_scale

    of_processes = unstacked(context.task.loops.each(summary, attempts.held_out))
    likelihoods, predictions, scales = stacked([*of_processes, *(summary(one.held_out) for one in rivals)])
    is_real = xp.stack([*is_real, *(one.is_real for one in rivals)])
    by_reading = xp.where(is_real[:, None], xp.moveaxis(likelihoods, 1, 0), 0)
    mixed = xp.stack([likeliest_weights(own, counts) @ own for own in by_reading])
    best = scorer.with_priors(xp.log(mixed + TINY) @ counts, readings).argmax()

    likelihoods = take(by_reading, best)
    scores = xp.log(likelihoods + TINY) @ counts
    extends_leader = np.array([False] * len(of_processes) + [one.extends_leader for one in rivals])
    is_superseded = (np.arange(len(scores)) == 0) & xp.any(extends_leader & (scores > scores[0]))

    without_each_fold = counts * (table.folds != np.c_[: FOLDS + 1])  # the last is without none
    weights = stacking_weights(~is_superseded[:, None] * likelihoods, without_each_fold)
    shares = median_shares(weights, scales)
    held_out = xp.sum(take(shares, table.folds).T * xp.where(is_real[:, None], predictions, 0), axis=0)
    return Weights(weights[-1], shares[-1]), take(readings, best), held_out


def _error(context: Context, leader: Attempt, predictions: Array) -> Array:
    """The root mean square held-out residual, at the runs that the leader has seen."""
    is_counted = leader.assumptions.is_seen & context.table.is_scored
    return xp.sqrt(xp.mean((predictions - context.table.y) ** 2, where=is_counted))


def _screened(context: Context, leader: Attempt) -> Context:
    """With the rows beyond the table judged by the fit to those within it."""
    task, table = context.task, context.table
    predictor = predictor_of(context, leader)
    predictor = predictor if is_traced(predictor) else predictor.pruned()
    predicted = task.scaling.standard(leader.reading.limits.clip(predictor.mean(task.given_x)))
    is_near = (predicted - task.y) ** 2 < (SURELY_BAD * _error(context, leader, leader.held_out.prediction)) ** 2 + 1
    is_smooth = ~(leader.assumptions.sides.any() | leader.reading.has_edge)
    is_kept = leader.assumptions.is_seen | leader.reading.on_limits.any(axis=0)
    trusted = table.for_all_rows(is_kept, task.trusted & (is_near | ~(is_smooth & context.is_robust)))
    return replace(context, task=replace(task, trusted=trusted))
