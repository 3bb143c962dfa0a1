"""Finding where a function of standard normal numbers passes 0, however rare that is, and sampling there.

Subset simulation (Au and Beck, 2001) finds the failing regions. A mixture of unit normals centred on them then gives
independent, weighted samples, whose error is known.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans
from scipy.special import logsumexp

from jnll.data.uncertain import normal_points

FIRST_PARTICLES = 4096  # which must meet every region that matters
PARTICLES = 2048  # at each further level
KEPT = 0.125  # the share of them that seeds the next level
MOST_LEVELS = 15  # which reach a probability of 3e-14
MOVES = 5  # at each level
ACCEPTANCE = 0.4  # that the steps' length aims for
CLUSTERS = 12
PARTICLES_PER_DIMENSION = 20  # of a cluster, or its centre would be mostly noise

# The mixture also reaches short of the centres, and around the origin, in case the model is wrong there.
SHORT = 0.7
WIDE = 2.0  # the standard deviation about the origin, in two dimensions
SHARES = {"at": 0.65, "short": 0.15, "origin": 0.05, "wide": 0.15}
FURTHER = 0.5  # the share for any further centres

Severity = Callable[[np.ndarray], np.ndarray]  # of points `(rows, k)`, and 0 or more where they fail


class Frontier(NamedTuple):
    particles: np.ndarray  # failing points; or those nearest to it, if none was found
    probability: float  # of the last level, which is a bound if none was found


def frontier_of(severity: Severity, dimension: int, seed: int) -> Frontier:
    rng = np.random.default_rng(seed)
    u = normal_points(FIRST_PARTICLES, dimension, seed)
    values, probability, step = severity(u), 1.0, 0.6
    for _ in range(MOST_LEVELS):
        level = min(np.quantile(values, 1 - KEPT), 0)
        is_kept = values >= 0 if level == 0 else values > level
        if not is_kept.any():  # on a plateau, nothing shows the way
            return Frontier(u, probability * 3 / len(u))
        probability *= is_kept.mean()
        if level == 0:
            return Frontier(u[is_kept], probability)
        seeds = np.resize(np.flatnonzero(is_kept), PARTICLES)
        u, values = u[seeds], values[seeds]
        for _ in range(MOVES):  # by preconditioned Crank-Nicolson, which keeps the normal distribution
            proposed = np.sqrt(1 - step**2) * u + step * rng.normal(size=u.shape)
            found = severity(proposed)
            is_accepted = found > level
            u, values = np.where(is_accepted[:, None], proposed, u), np.where(is_accepted, found, values)
            step = min(step * np.exp(is_accepted.mean() - ACCEPTANCE), 1)
    return Frontier(u, probability)


class Mixture(NamedTuple):
    """Of round normal distributions."""

    centres: np.ndarray  # (parts, k)
    deviations: np.ndarray  # (parts,)
    shares: np.ndarray  # (parts,)

    @classmethod
    def around(cls, particles: np.ndarray, seed: int) -> "Mixture":
        dimension = particles.shape[1]
        count = int(np.clip(len(particles) // (PARTICLES_PER_DIMENSION * dimension**0.5), 1, CLUSTERS))
        centres = kmeans(particles, count, iter=2, rng=np.random.default_rng(seed))[0]
        each, origin = np.ones(len(centres)) / len(centres), np.zeros((2, dimension))
        wide = 1 + (WIDE - 1) * (2 / max(dimension, 2)) ** 0.5
        return cls(
            centres=np.vstack([centres, SHORT * centres, origin]),
            deviations=np.append(np.ones(2 * len(centres) + 1), wide),
            shares=np.concatenate([SHARES["at"] * each, SHARES["short"] * each, [SHARES["origin"], SHARES["wide"]]]),
        )

    def also_around(self, centres: np.ndarray) -> "Mixture":
        """With a share of the samples at these centres."""
        return Mixture(
            np.vstack([self.centres, centres]),
            np.append(self.deviations, np.ones(len(centres))),
            np.append((1 - FURTHER) * self.shares, np.full(len(centres), FURTHER / len(centres))),
        )

    def sample(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """Points, and the weights under which their mean is one over the standard normal distribution."""
        dimension = self.centres.shape[1]
        normal = normal_points(count, dimension + 1, seed)
        ranks = (np.argsort(np.argsort(normal[:, 0])) + 1 / 2) / len(normal)
        parts = np.searchsorted(np.cumsum(self.shares)[:-1], ranks)
        u = self.centres[parts] + self.deviations[parts, None] * normal[:, 1:]

        squares = np.sum(u**2, axis=1, keepdims=True)
        distances = squares - 2 * u @ self.centres.T + np.sum(self.centres**2, axis=1)
        log_ratios = (squares - distances / self.deviations**2) / 2 - dimension * np.log(self.deviations)
        return u, np.exp(-logsumexp(log_ratios, b=self.shares, axis=1))
