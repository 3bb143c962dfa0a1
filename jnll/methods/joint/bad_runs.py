"""Which runs are bad: diverged, unconverged, or a code for failure.

A good run's miss, given all the others, follows Student's t. A bad run's value has nothing to do with its inputs,
and follows a wide Cauchy distribution. The chains sample which is which, and a bad run counts as not seen.
"""

from math import gamma, log, pi, sqrt
from typing import Any

import jax.numpy as jnp
from jax import Array

from jnll.methods.joint.runs import Runs
from jnll.numerics.rowwise import namespace

CHANCE = 0.002  # that a run is bad, a priori
FIRST_CHANCE = 0.2  # at the start, so that a chain settles on the majority before it bends to the rest
SETTLED = 0.4  # the share of a chain over which the one becomes the other
FREEDOM = 8  # of Student's t
BAD_WIDTH = 3.0  # in deviations of the output
MOST_BAD = 0.25  # if more runs disagree, it is the model that is wrong
GRADIENT_MISS = 10.0  # times the upper quartile of the misses

_STUDENT = log(gamma((FREEDOM + 1) / 2) / gamma(FREEDOM / 2) / sqrt(FREEDOM * pi))


def odds_of_bad(z: Any, miss: Any, variance: Any) -> Any:
    """Their logarithm, for a value z that the other runs miss by so much."""
    xp = namespace(z, miss, variance)
    variance = xp.maximum(variance, 1e-8)
    as_good = _STUDENT - xp.log(variance) / 2 - (FREEDOM + 1) / 2 * xp.log1p(miss**2 / variance / FREEDOM)
    return log(CHANCE) - xp.log(pi * BAD_WIDTH * (1 + (z / BAD_WIDTH) ** 2)) - as_good


def good_runs(z: Array, miss: Array, variance: Array, judged: Array, coins: Array, progress: Array) -> Array:
    """A Gibbs step: 1 for each run that it takes as good. The coins are standard normal."""
    odds = odds_of_bad(z, miss, variance) + log(FIRST_CHANCE / CHANCE) * jnp.maximum(1 - progress / SETTLED, 0)
    odds = jnp.where(judged > 0, odds + 1.7 * coins, -jnp.inf)  # 1.7 makes a normal nearly logistic
    too_many = -jnp.sort(-odds)[(MOST_BAD * judged.sum()).astype(int)]
    return jnp.where(odds > jnp.maximum(too_many, 0), 0.0, 1.0)


def bad_gradients(runs: Runs, predicted: Any) -> Any:
    """The rows whose gradient misses what the other runs predict by far more than the rest, and by half its size."""
    given, known = runs.grad, runs.has_gradient
    xp, judged = namespace(runs, predicted), known.any(axis=1)
    misses, sizes = (xp.linalg.norm(known * part, axis=1) for part in (given - predicted, predicted))

    def quantile(values: Any, share: float) -> Any:
        return xp.nanquantile(xp.where(judged | ~judged.any(), values, xp.nan), share)

    relative = misses / (sizes + quantile(sizes, 0.5) + 1e-300)
    return judged & (relative > xp.maximum(GRADIENT_MISS * quantile(relative, 0.75), 0.5))
