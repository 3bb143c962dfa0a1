"""Cross-validation: what the held-out residuals say about the posterior.

Leaving a run out of the process is not enough, since it has helped to set the hyperparameters. So each fold
carries a chain on without its runs until it has forgotten them, and only then predicts them.
"""

from statistics import NormalDist

import numpy as np

from jnll.numerics.arrays import TINY, Array, repeat, xp
from jnll.numerics.student import FREEDOM

FOLDS = 4
PRIOR_RUNS = 1  # the weight of the belief that the posterior's standard deviations are right as they are
ITERATIONS = 30  # of expectation-maximisation
LOG_ODDS_FOR_MEAN = 2  # a priori, so that a model must beat the mean by more than luck


def likeliest_scale(residuals: Array, is_counted: Array) -> Array:
    """Of Student's t, for residuals in the posterior's standard deviations."""
    squares = xp.append(xp.where(is_counted > 0, residuals**2, 0), 1.0)
    weights = xp.append(is_counted, PRIOR_RUNS) / (is_counted.sum() + PRIOR_RUNS)

    def improved(_: Array, variance: Array) -> Array:
        return weights @ ((FREEDOM + 1) * squares / (FREEDOM + squares / variance))

    return xp.sqrt(repeat(ITERATIONS, improved, weights @ squares, reads=squares))


def leak(
    inputs: Array, error: Array, factor: float = 1.35, input_power: float = 0.25, error_power: float = 0.05
) -> Array:
    """By how much the posterior's own leave-one-out residuals fall short, since each run has helped to tune it.

    The law is empirical: it grows with the inputs, which bring the hyperparameters, and falls as the fit nears exact.
    `error` is the mean held-out residual over that of the mean; or 1 with gradients, where that fall was not seen.
    """
    return xp.maximum(factor * inputs**input_power * error**error_power, 1)


def weight_of_folds(error: Array, most: float = 2 / 3, errors: tuple[float, float] = (0.03, 0.12)) -> Array:
    """Of the folds' scale, beside the smaller one that `leak` gives. `error` is as there.

    A nearly exact fit gains much from the runs that a fold lacks, so its folds overstate its error. A rough one gains
    little, and its leave-one-out residuals flatter it more. The weight rises with the logarithm between these errors.
    """
    return most * xp.clip(xp.log(error / errors[0]) / np.log(errors[1] / errors[0]), 0, 1)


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
