"""Predictions made without the run, and what they say about the posterior.

Leaving a run out of the process is not enough, since it has helped to set the hyperparameters. So each fold
carries a chain on without its runs until it has forgotten them, and only then predicts them.
"""

from typing import Any

import numpy as np
from scipy.stats import norm

from jnll.methods.joint.runs import Runs
from jnll.numerics.rowwise import namespace

FOLDS = 4
FREEDOM = 4  # of the intervals' Student's t
PRIOR_RUNS = 1  # the weight of the belief that the posterior's deviations are right as they are


def folds_of(runs: Runs, clustered: Any) -> Any:
    """Each run's fold. Runs that cluster leave together: the folds are then slabs across their main axis."""
    xp = namespace(runs, clustered)
    centred = runs.has_value[:, None] * (runs.x - runs.has_value @ runs.x / runs.has_value.sum())
    along = centred @ xp.linalg.eigh(centred.T @ centred)[1][:, -1]
    rank = xp.argsort(xp.argsort(xp.where(runs.has_value > 0, along, np.inf), stable=True))
    return xp.where(clustered, (FOLDS * rank / runs.has_value.sum()).astype(int), np.arange(len(rank))) % FOLDS


def calibration(misses: Any, counted: Any) -> Any:
    """The likeliest scale of Student's t for misses in the posterior's deviations, by expectation-maximisation."""
    xp = namespace(misses, counted)
    squares = xp.append(xp.where(counted > 0, misses**2, 0), 1.0)
    weights = xp.append(counted, PRIOR_RUNS) / (counted.sum() + PRIOR_RUNS)
    variance = weights @ squares
    for _ in range(30):
        variance = weights @ ((FREEDOM + 1) * squares / (FREEDOM + squares / variance))
    return xp.sqrt(variance)


def largest_scale(own: Any, by_fold: Any, counted: Any) -> Any:
    """Two standard errors above the scale of the whole posterior's misses, once their leak is taken out.

    A fold's miss is a multiple of the posterior's own leave-one-out miss, by the leak, plus the scatter of a single
    chain. Regressing one on the other finds that multiple without the scatter.
    """
    xp, scale = namespace(own, by_fold, counted), calibration(own, counted)
    weights = counted / (FREEDOM + (own / scale) ** 2) / (FREEDOM + (by_fold / calibration(by_fold, counted)) ** 2)
    leak = xp.maximum(weights @ (own * by_fold) / (weights @ own**2 + 1e-300), 1)
    return leak * scale * xp.exp(2 * xp.sqrt((FREEDOM + 3) / (2 * FREEDOM * counted.sum())))


def trust(y: Any, predicted: Any, counted: Any) -> Any:
    """The chance that the predictions beat the mean, if the misses of both follow Laplace's distribution."""
    xp, count = namespace(y, predicted, counted), counted.sum()
    own = counted @ xp.minimum(abs(predicted - y), 1)  # so that one wild prediction cannot decide
    of_mean = counted @ abs(y - counted @ y / count) * count / (count - 1)
    return (1 + xp.tanh(count * xp.log(of_mean / (own + 1e-300)) / 2 - 1)) / 2


NORMAL_SCALE = float(calibration(norm.ppf((np.arange(1000) + 0.5) / 1000), np.ones(1000)))  # if deviations are exact
