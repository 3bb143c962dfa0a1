"""Which runs are outliers: diverged, unconverged, or a code for failure.

A good run's residual, given all the others, follows Student's t. An outlier's value has nothing to do with its inputs,
and follows a wide Cauchy distribution. The chains sample which is which, and an outlier counts as not seen.
"""

from math import gamma, log, pi, sqrt

import jax.numpy as jnp
import numpy as np

from jnll.gp.likelihood import Residuals
from jnll.gp.runs import Gradients
from jnll.numerics.arrays import TINY, Array, xp

CHANCE = 0.002  # that a run is an outlier, a priori
FIRST_CHANCE = 0.2  # at the start, so that a chain settles on the majority before it bends to the rest
SETTLED = 0.4  # the share of a chain over which the one becomes the other
FREEDOM = 8  # of Student's t
OUTLIER_WIDTH = 3.0  # in standard deviations of the output
MOST_OUTLIERS = 0.25  # if more runs disagree, it is the model that is wrong
LEAST_VARIANCE = 1e-8  # a residual below the root of this is rounding, however small the rest are
LOGISTIC_SCALE = 1.7  # times a standard normal number is nearly a standard logistic one

# A gradient is doubted if its residual passes both of these, and its value's is small by the third.
TIMES_UPPER_QUARTILE = 5.0
SHARE_OF_GRADIENT = 0.5
VALUE_FACTOR = 10.0

_LOG_STUDENT_PEAK = log(gamma((FREEDOM + 1) / 2) / gamma(FREEDOM / 2) / sqrt(FREEDOM * pi))


def log_odds_of_outlier(residuals: Residuals) -> Array:
    variance = xp.maximum(residuals.variance, LEAST_VARIANCE)
    tail = (FREEDOM + 1) / 2 * xp.log1p(residuals.residual**2 / variance / FREEDOM)
    as_good = _LOG_STUDENT_PEAK - xp.log(variance) / 2 - tail
    return log(CHANCE) + xp.log(outlier_density(residuals.z)) - as_good


def outlier_density(z: Array) -> Array:
    """Of a standardised output."""
    return 1 / (pi * OUTLIER_WIDTH * (1 + (z / OUTLIER_WIDTH) ** 2))


def sample_good_runs(residuals: Residuals, is_judged: Array, normal: Array, progress: Array) -> Array:
    """A Gibbs step: 1 for each run that it takes as good. `normal` has a standard normal number for each."""
    early_suspicion = log(FIRST_CHANCE / CHANCE) * jnp.maximum(1 - progress / SETTLED, 0)
    log_odds = log_odds_of_outlier(residuals) + early_suspicion
    sampled = jnp.where(is_judged > 0, log_odds + LOGISTIC_SCALE * normal, -jnp.inf)
    most = (MOST_OUTLIERS * is_judged.sum()).astype(int)
    first_too_many = -jnp.sort(-sampled)[most]
    return jnp.where(sampled > jnp.maximum(first_too_many, 0), 0.0, 1.0)


def outlying_gradients(gradients: Gradients, predicted: Array, value_errors: Array, spacings: Array) -> Array:
    """The rows whose gradient lies far from what the other runs predict, though their value does not.

    Where the value is predicted as badly, the other runs know too little to judge, as on a steep peak. The value's
    error is small if it is usual, or far less than the gradient's would give over `spacings`: the root mean square
    of each input's distance to the nearest run.
    """
    is_judged = gradients.is_known.any(axis=1)
    residuals = xp.linalg.norm(gradients.is_known * (gradients.values - predicted), axis=1)
    sizes = xp.linalg.norm(gradients.is_known * predicted, axis=1)

    def quantile(values: Array, share: float) -> Array:
        return xp.nanquantile(xp.where(is_judged | ~is_judged.any(), values, np.nan), share)

    relative = residuals / (sizes + quantile(sizes, 0.5) + TINY)
    is_far = relative > xp.maximum(TIMES_UPPER_QUARTILE * quantile(relative, 0.75), SHARE_OF_GRADIENT)
    is_usual = value_errors <= VALUE_FACTOR * quantile(value_errors, 0.75)
    return is_judged & is_far & (is_usual | (VALUE_FACTOR * value_errors < residuals * spacings))
