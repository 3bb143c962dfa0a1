"""Cross-validation: the folds, and what the held-out residuals say about the posterior.

Leaving a run out of the process is not enough, since it has helped to set the hyperparameters. So each fold
carries a chain on without its runs until it has forgotten them, and only then predicts them.
"""

from statistics import NormalDist

import numpy as np

from jnll.numerics.arrays import TINY, Array, repeat, take, xp
from jnll.numerics.student import FREEDOM

FOLDS = 4
PRIOR_RUNS = 1  # the weight of the belief that the posterior's standard deviations are right as they are
ITERATIONS = 30  # of expectation-maximisation
LEAK = 1.35
LOG_ODDS_FOR_MEAN = 2  # a priori, so that a model must beat the mean by more than luck


def turns_of(y: Array, groups: Array) -> Array:
    """Each run's place in the order of the outputs. Folds that take turns in it share out the rare values.

    `groups` has the first of each run's repeats and close neighbours, whose place they all take.
    """
    order = xp.argsort(y, stable=True)
    places = xp.cumsum(take(groups == np.arange(len(groups)), order))
    return take(places, take(xp.argsort(order), groups))


def slabs_of(x: Array) -> Array:
    """Folds for runs that cluster: slabs across their main axis."""
    centred = x - x.mean(axis=0)
    main_axis = xp.linalg.eigh(centred.T @ centred)[1][:, -1]
    return FOLDS * xp.argsort(xp.argsort(centred @ main_axis, stable=True)) // len(x)


def likeliest_scale(residuals: Array, is_counted: Array) -> Array:
    """Of Student's t, for residuals in the posterior's standard deviations."""
    squares = xp.append(xp.where(is_counted > 0, residuals**2, 0), 1.0)
    weights = xp.append(is_counted, PRIOR_RUNS) / (is_counted.sum() + PRIOR_RUNS)

    def improved(_: Array, variance: Array) -> Array:
        return weights @ ((FREEDOM + 1) * squares / (FREEDOM + squares / variance))

    return xp.sqrt(repeat(ITERATIONS, improved, weights @ squares, reads=squares))


def leak(inputs: Array, miss: Array) -> Array:
    """By how much the posterior's own leave-one-out residuals fall short, since each run has helped to tune it.

    The law is empirical: it grows with the inputs, which bring the hyperparameters, and falls as the fit nears exact.
    `miss` is the mean held-out residual over that of the mean; or 1 with gradients, where that fall was not seen.
    """
    return xp.maximum(LEAK * inputs**0.25 * miss**0.05, 1)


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


_NORMAL_RESIDUALS = np.vectorize(NormalDist().inv_cdf)(np.linspace(0, 1, 2001)[1::2])
NORMAL_SCALE = float(likeliest_scale(_NORMAL_RESIDUALS, np.ones(len(_NORMAL_RESIDUALS))))  # of an exact posterior
