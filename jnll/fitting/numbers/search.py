"""The search among candidates: each is fitted if it could win, and the held-out runs then weigh them."""

from collections.abc import Mapping

import numpy as np

from jnll.fitting.numbers.candidates.base import Fit, Rival, Variant, best_of
from jnll.fitting.numbers.candidates.regimes import with_regimes
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.many_rows import screened, with_all_rows
from jnll.fitting.numbers.mixture import Weighed, mixture_of
from jnll.fitting.numbers.process import Assumptions, FittedProcess, fit_process
from jnll.fitting.numbers.score import PRIOR_COST, Ties, likeliest
from jnll.fitting.stacking import likeliest_weights, median_shares, stacking_weights
from jnll.gp.outliers import CHANCE
from jnll.gp.validation import FOLDS
from jnll.model.memory import Memory
from jnll.model.wrapped import Wrapped
from jnll.nll.method import Learned

FIRST = "Warped"  # the name of the process under the first assumptions


def search(
    context: Context, variants: Mapping[str, Variant], rivals: Mapping[str, Rival]
) -> tuple[FittedProcess, Learned]:
    """The best process, and the model: a mixture of the candidates that predict the held-out runs best."""
    loops, memory = context.task.loops, context.task.memory or Memory({}, np.zeros(0), (), len(context.task.y))

    def process(name: str, assumptions: Assumptions) -> Fit:
        return scored(context, name, fit_process(context, assumptions, memory.chains.get(name)))

    processes = [process(FIRST, Assumptions.first(context))]
    for name, variant in variants.items():
        if not loops.stopped and (assumptions := variant(context, processes)):
            processes.append(process(name, assumptions))

    best = best_of(processes)
    others = [fit for fit in processes if fit is not best and fit.score > -np.inf]
    fits = [best, *(fit for fit in others if is_alternative(fit, best))]
    if len(context.task.y) > len(context.data.y):  # so many rows take minutes, and leave little doubt
        context = screened(context, best.process, best.ties, is_smooth=not (best.switch or best.ties.has_edge))
        fits = [scored(context, best.name, with_all_rows(context, best.process, best.ties))]

    tried = []
    for name, rival in rivals.items():
        if loops.stopped or name in memory.losers or (fit := rival(context, fits)) is None:
            continue
        tried.append(name)
        adds_something = fit is not fits[0]
        if adds_something and not loops.stopped:
            fits.append(fit._replace(name=name))

    weighed = weighed_on_held_out_runs(context, fits)
    weights = dict.fromkeys([FIRST, *variants, *tried], 0.0)
    weights |= {fit.name: weight for fit, weight in zip(fits, weighed.weights, strict=True)}
    memory = memory.replace(
        chains=memory.chains | {fit.name: fit.process.inferred.ends for fit in processes},
        outliers=context.data.given_y[processes[0].process.inferred.is_outlier[: len(context.data.y)]],
        losers=(*memory.losers, *(name for name in tried if weights[name] == 0)),
    )
    predictor, found = mixture_of(context, weighed)
    found = found.replace(weights={name: np.asarray(one) for name, one in weights.items()})
    return fits[0].process, Learned(predictor, found.replace(memory=None if loops.stopped else memory))


def scored(context: Context, name: str, process: FittedProcess) -> Fit:
    """The process as a candidate: with a switch between any regimes, any angle wrapped, and its score."""
    assumptions = process.assumptions
    score, ties = context.scorer.best(process.held_out, assumptions.is_seen)
    fit = Fit(process.predictor, process.held_out, assumptions.is_seen, process, ties, score, name)
    if assumptions.sides.any():
        fit = with_regimes(context, fit)
    if assumptions.circle is not None:
        wrapped = Wrapped(fit.predictor.chart, fit.predictor, assumptions.circle)
        fit = fit._replace(predictor=wrapped, score=fit.score - PRIOR_COST)
    if not process.is_tested:
        return fit._replace(score=-np.inf)
    discarded_gradients = np.sum(~assumptions.has_gradient)  # each costs the log prior of an outlier
    return fit._replace(score=fit.score + discarded_gradients * np.log(CHANCE))


def is_alternative(fit: Fit, best: Fit) -> bool:
    """Whether a process is another explanation of the runs. Leaving out a run that the best one explains is none.

    Without this rule, an angle that wraps would be mixed with a jump at its seam.
    """
    own, other = fit.process.assumptions, best.process.assumptions
    leaves_out_more = np.any(other.is_seen & ~own.is_seen & ~best.ties.is_on_a_limit)
    if leaves_out_more or (own.circle is None) != (other.circle is None):
        return False
    return bool(
        np.any(own.is_seen != other.is_seen)
        or own.sides.any() != other.sides.any()
        or own.noise_varies != other.noise_varies
        or own.scale_varies != other.scale_varies
    )


def weighed_on_held_out_runs(context: Context, fits: list[Fit]) -> Weighed:
    """Stack the fits, under the explanation of any ties that suits their mixture best."""
    data, scorer, counts = context.data, context.scorer, 1.0 * context.data.is_scored

    def likelihoods_under(ties: Ties) -> np.ndarray:
        return np.array([scorer.likelihoods(fit.held_out, ties) for fit in fits])

    under_each = [(likelihoods_under(ties), ties) for ties in scorer.explanations(fits[0].is_seen)]
    _, ties = likeliest([(likeliest_weights(own, counts) @ own, ties) for own, ties in under_each])
    likelihoods = likelihoods_under(ties)

    # Each run's own prediction takes weights that were found without its fold, or they would flatter it.
    folds = data.folds.labels(FOLDS)
    scales = np.array([fit.held_out.gain * np.exp(np.log(fit.held_out.scale[data.is_scored]).mean()) for fit in fits])
    without_each_fold = stacking_weights(likelihoods, counts * (folds != np.arange(FOLDS)[:, None]))
    predictions = np.column_stack([fit.held_out.prediction for fit in fits])
    held_out = np.sum(median_shares(without_each_fold, scales)[folds] * predictions, axis=1)
    weights = stacking_weights(likelihoods, counts)
    return Weighed(fits, weights, median_shares(weights, scales), ties, held_out)
