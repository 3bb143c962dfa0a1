"""The chance that a run keeps the limits on its outputs, and does not crash."""

import numpy as np
from scipy.special import log_ndtr

from jnll.model.predictive import NORMAL_DEVIATION
from jnll.numerics.arrays import TINY
from jnll.studies.region import Region, effects_of_errors


def slack_moments(
    region: Region,
    x: np.ndarray,
    least_deviation: float = 1e-12,  # of a slack, so that a sure one can be divided by it
) -> tuple[np.ndarray, np.ndarray]:
    """Each limit's slack and its standard deviation, `(rows, limits)`, in the scenario likeliest to break it.

    A skewed error counts on the limit's side.
    """
    points = region.scenarios(x)
    slacks, changes = effects_of_errors(
        region.slacks, region.predictors, points.reshape(-1, x.shape[1]), NORMAL_DEVIATION
    )
    variances = np.zeros(slacks.shape)
    for change in changes.values():
        variances += np.max(-np.sign(slacks) * change, axis=0) ** 2
    moments = np.reshape([slacks, np.sqrt(variances) + least_deviation], (2, *points.shape[:2], len(region.limits)))
    worst = np.argmin(moments[0] / moments[1], axis=1, keepdims=True)
    slacks, deviations = np.take_along_axis(moments, worst[None], axis=2)[:, :, 0]
    return slacks, deviations


def log_chance_feasible(
    region: Region,
    x: np.ndarray,
    crash_aversion: int = 2,  # the power of the chance of success: a crash wastes a run, and teaches little
) -> np.ndarray:
    """`(rows,)` the logarithm of that chance. The limits count as independent."""
    slacks, deviations = slack_moments(region.keeping(lambda limit: bool(limit.outputs)), x)
    log_chance = log_ndtr(slacks / deviations).sum(axis=1)
    if region.success is not None:
        log_chance += crash_aversion * np.log(region.success.chance(x) + TINY)
    return log_chance
