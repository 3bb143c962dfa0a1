"""The chance that a run keeps the limits on its outputs, and does not crash."""

import numpy as np
from scipy.special import log_ndtr

from jnll.model.predictive import NORMAL_DEVIATION
from jnll.numerics.arrays import TINY
from jnll.studies.region import Region

LEAST_DEVIATION = 1e-12  # of a slack, so that a sure one can be divided by it
CRASH_AVERSION = 2  # the power of the chance of success: a crash wastes a run, and teaches little


def slack_moments(region: Region, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each limit's slack and its standard deviation, `(rows, limits)`. A skewed error counts on the limit's side."""
    predictions = {name: predictor.predictive(x) for name, predictor in region.predictors.items()}
    medians = {name: found.prediction for name, found in predictions.items()}
    slacks = region.slacks(x, medians)
    variances = np.zeros(slacks.shape)
    for name, found in predictions.items():
        sides = (found.curve(score) for score in (-NORMAL_DEVIATION, NORMAL_DEVIATION))
        changes = np.array([region.slacks(x, medians | {name: side}) - slacks for side in sides])
        variances += np.max(-np.sign(slacks) * changes, axis=0) ** 2
    return slacks, np.sqrt(variances) + LEAST_DEVIATION


def log_chance_feasible(region: Region, x: np.ndarray) -> np.ndarray:
    """`(rows,)`. The limits count as independent."""
    slacks, deviations = slack_moments(region.keeping(lambda limit: bool(limit.outputs)), x)
    log_chance = log_ndtr(slacks / deviations).sum(axis=1)
    if region.success is not None:
        log_chance += CRASH_AVERSION * np.log(region.success.chance(x) + TINY)
    return log_chance
