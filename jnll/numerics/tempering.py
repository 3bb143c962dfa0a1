"""Adaptive tempered sequential Monte Carlo on the unit cube (Del Moral, Doucet and Jasra, 2006), in NumPy.

A proposal is the difference of two particles (ter Braak, 2006), or a step that keeps the normal distribution which the
particles fit. So the moves follow the posterior's shape, jump between its pieces, and keep any linear ties.
"""

from collections.abc import Callable

import numpy as np
import scipy

from jnll.numerics.arrays import TINY, softmax

EFFECTIVE_SHARE = 0.4  # of the particles, after each rise in the likelihood's power
MOST_STAGES = 200
FORGOTTEN = 0.6  # the correlation with their start at which the particles have moved enough
SHORTEST_STEP = 0.03  # as a share of the difference between two particles
JUMPS = 0.15  # the share of steps that take the whole difference
FLAT = 1e-20  # a direction's variance, over the largest, that shows a tie

LogLikelihood = Callable[[np.ndarray], np.ndarray]  # `(rows,)` of points `(rows, k)`


def tempered(
    rng: np.random.Generator, likelihood: LogLikelihood, particles: np.ndarray, most_moves: int
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Particles of the posterior from as many of the prior, their log likelihoods, and whether they got all the way."""
    values, power = _possible(likelihood(particles)), 0.0
    for _ in range(MOST_STAGES):
        rise = _rise(values, 1 - power)
        power = 1.0 if rise == 1 - power else power + rise
        ladder = (rng.random() + np.arange(len(values))) / len(values)
        survivors = np.searchsorted(np.cumsum(softmax(rise * values))[:-1], ladder)
        start, particles, values = particles[survivors], particles[survivors], values[survivors]
        for _ in range(most_moves):
            particles, values = moved(rng, likelihood, particles, values, power)
            if power < 1 and np.mean((particles - start) ** 2 / (start.var(axis=0) + TINY)) > 2 * (1 - FORGOTTEN):
                break
        if power == 1:
            break
    return particles, values, power == 1


def moved(
    rng: np.random.Generator, likelihood: LogLikelihood, particles: np.ndarray, values: np.ndarray, power: float
) -> tuple[np.ndarray, np.ndarray]:
    """After one Metropolis step on a power of the likelihood, whose logarithms at the particles are `values`."""
    count, centre = len(particles), particles.mean(axis=0)
    white, sizes, axes = np.linalg.svd(particles - centre, full_matrices=False)
    is_kept = sizes**2 > FLAT * sizes[0] ** 2
    white, root = white[:, is_kept] * count**0.5, sizes[is_kept, None] * axes[is_kept] / count**0.5

    length = SHORTEST_STEP ** np.maximum((rng.random((count, 1)) - JUMPS) / (1 - JUMPS), 0) ** 1.5
    fresh = np.sqrt(1 - length) * white + np.sqrt(length) * rng.normal(size=white.shape)
    is_normal = rng.random(count) < 1 / 2
    difference = rng.permutation(particles) - rng.permutation(particles)
    proposed = np.where(is_normal[:, None], centre + fresh @ root, particles + length * difference)

    is_inside = np.all((proposed >= 0) & (proposed <= 1), axis=1)
    found = np.full(count, -np.inf)
    if is_inside.any():
        found[is_inside] = _possible(likelihood(proposed[is_inside]))
    log_ratio = power * (found - values) + is_normal * np.sum(fresh**2 - white**2, axis=1) / 2
    is_accepted = -rng.exponential(size=count) < log_ratio
    return np.where(is_accepted[:, None], proposed, particles), np.where(is_accepted, found, values)


def _possible(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, nan=-1 / TINY**0.5, neginf=-1 / TINY**0.5)


def _rise(values: np.ndarray, most: float) -> float:
    """By how much the power can rise."""

    def surplus(log_rise: float) -> float:
        weights = softmax(np.exp(log_rise) * values)
        return float(1 / (weights @ weights) / len(values) - EFFECTIVE_SHARE)

    if surplus(np.log(most)) >= 0:
        return most
    return float(np.exp(scipy.optimize.brentq(surplus, np.log(TINY), np.log(most), xtol=1e-3)))
