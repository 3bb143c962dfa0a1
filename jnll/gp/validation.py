"""Cross-validation: the folds, and what the held-out residuals say about the posterior.

Leaving a run out of the process is not enough, since it has helped to set the hyperparameters. So each fold
carries a chain on without its runs until it has forgotten them, and only then predicts them.
"""

import numpy as np
from scipy.stats import norm

from jnll.gp.runs import Runs
from jnll.numerics.arrays import TINY, Array, Flag, take, xp
from jnll.numerics.student import FREEDOM

FOLDS = 4
PRIOR_RUNS = 1  # the weight of the belief that the posterior's standard deviations are right as they are
ITERATIONS = 30  # of expectation-maximisation
STANDARD_ERRORS = 2  # by which the folds' scale may pass that of the whole posterior
LOG_ODDS_FOR_MEAN = 2  # a priori, so that a model must beat the mean by more than luck


def folds_of(runs: Runs, groups: Array, is_clustered: Flag) -> Array:
    """Each run's fold. Runs of one group leave together. If all cluster, the folds are slabs across their main axis."""
    centred = runs.has_value[:, None] * (runs.x - runs.mean(runs.x))
    main_axis = xp.linalg.eigh(centred.T @ centred)[1][:, -1]
    places = xp.where(runs.has_value > 0, centred @ main_axis, np.inf)
    rank = xp.argsort(xp.argsort(places, stable=True))
    slabs = (FOLDS * rank / runs.has_value.sum()).astype(int)
    in_turn = xp.cumsum(groups == np.arange(len(groups))) - 1
    return xp.where(is_clustered, slabs, take(in_turn, groups)) % FOLDS


def likeliest_scale(residuals: Array, is_counted: Array) -> Array:
    """Of Student's t, for residuals in the posterior's standard deviations."""
    squares = xp.append(xp.where(is_counted > 0, residuals**2, 0), 1.0)
    weights = xp.append(is_counted, PRIOR_RUNS) / (is_counted.sum() + PRIOR_RUNS)
    variance = weights @ squares
    for _ in range(ITERATIONS):
        variance = weights @ ((FREEDOM + 1) * squares / (FREEDOM + squares / variance))
    return xp.sqrt(variance)


def largest_scale(own: Array, by_fold: Array, is_counted: Array) -> Array:
    """A bound on the scale of the whole posterior's residuals, once their leak is taken out.

    A fold's residual is a multiple of the posterior's own leave-one-out residual, by the leak, plus the scatter of a
    single chain. Regressing one on the other finds that multiple without the scatter.
    """
    scale = likeliest_scale(own, is_counted)
    fold_scale = likeliest_scale(by_fold, is_counted)
    weights = is_counted / (FREEDOM + (own / scale) ** 2) / (FREEDOM + (by_fold / fold_scale) ** 2)
    leak = xp.maximum(weights @ (own * by_fold) / (weights @ own**2 + TINY), 1)
    return leak * scale * xp.exp(STANDARD_ERRORS * log_scale_error(is_counted.sum()))


def log_scale_error(count: Array | int) -> Array:
    """The standard error of the logarithm of a scale that was fitted to so many independent residuals."""
    return xp.sqrt((FREEDOM + 3) / (2 * FREEDOM * count))


def chance_of_beating_mean(y: Array, predicted: Array, is_counted: Array) -> Array:
    """If the residuals of both follow Laplace's distribution. The outputs lie in [0, 1]."""
    count = is_counted.sum()
    own = is_counted @ xp.minimum(xp.abs(predicted - y), 1)  # so that one wild prediction cannot decide
    of_mean = is_counted @ xp.abs(y - is_counted @ y / count) * count / (count - 1)
    log_odds = count * xp.log(of_mean / (own + TINY)) - LOG_ODDS_FOR_MEAN
    return (1 + xp.tanh(log_odds / 2)) / 2


_NORMAL_RESIDUALS = norm.ppf(np.linspace(0, 1, 2001)[1::2])
NORMAL_SCALE = float(likeliest_scale(_NORMAL_RESIDUALS, np.ones(len(_NORMAL_RESIDUALS))))  # of an exact posterior
