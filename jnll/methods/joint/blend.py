"""Several members into one model: the leader's map, with a second kernel term for what the others add."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jnll.methods.joint.architecture import link_terms
from jnll.methods.joint.member import Member
from jnll.model.kernel import Expansion, Kernel
from jnll.numerics import dense

POINTS = 1024
TEMPERATURE = 0.5  # nats per observation, at which a weight is about an inverse error variance
SPANS, RIDGES = (0.5, 3.0), (1e-8, 1e-5, 1e-3, 1e-1)


class Consensus(NamedTuple):
    weights: np.ndarray  # per member
    values: np.ndarray  # per point
    disagreement: np.ndarray  # per point


def probe_points(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Points of the unit box that share the samples' correlations, where those are more than chance."""
    varies = np.ptp(x, axis=0) > 0
    standard = (x - x.mean(axis=0)) / np.where(varies, x.std(axis=0), 1)
    variances, axes = np.linalg.eigh(standard.T @ standard / len(x))
    chance = np.sqrt(x.shape[1] / len(x))  # the edges of the Marchenko-Pastur law
    real = (variances < 0.5 * max(1 - chance, 0) ** 2) | (variances > 1.2 * (1 + chance) ** 2)
    shape = axes * np.sqrt(np.where(real, np.maximum(variances, 0), 1)) @ axes.T
    half = 0.5 + 1 / len(x)  # the samples fall short of the true box by about this much
    return varies * np.clip(0.5 + rng.uniform(-half, half, (count, x.shape[1])) @ shape, 0.5 - half, 0.5 + half)


def by_merit(members: list[Member]) -> list[Member]:
    """Finished members, best first. The evidence alone can be won on easy gradient columns, ignoring the values."""
    merits = [
        member.evidence / TEMPERATURE - np.log(np.mean(member.kernel_fit.misses**2) + 1e-300) for member in members
    ]
    return [members[i] for i in np.argsort(np.negative(merits)) if np.isfinite(merits[i])]


def consensus(members: list[Member], x: np.ndarray) -> Consensus:
    """A mean weighted by merit, in which a member far from the median counts for less.

    Leave-one-out errors flatter a flexible member, so the gap between the two best is added to each.
    """
    values = np.array([member.outputs(x)[:, 0] for member in members])
    squared_errors = np.array([np.mean(member.kernel_fit.misses**2) for member in members]) + 1e-300
    squared_errors += min(np.mean(np.ptp(values[:2], axis=0) ** 2), 25 * squared_errors[0])
    weights = (
        np.exp(np.array([member.evidence - members[0].evidence for member in members]) / TEMPERATURE) / squared_errors
    )

    order = np.argsort(values, axis=0)
    middle = np.argmax(np.cumsum(weights[order], axis=0) >= weights.sum() / 2, axis=0)
    median = np.take_along_axis(np.sort(values, axis=0), middle[None], axis=0)
    weights /= np.mean((values - median) ** 2, axis=1) + squared_errors
    weights[weights < 0.003 * weights.sum()] = 0  # a wild member would swell the disagreement at any weight
    weights /= weights.sum()
    mean = weights @ values
    return Consensus(weights, mean, np.sqrt(weights @ (values - mean) ** 2))


def absorb(leader: Member, x: np.ndarray, wanted: np.ndarray) -> tuple[Expansion, np.ndarray]:
    """A kernel term that moves the leader to the wanted values, and the leave-one-out errors with it.

    Those errors choose its length and ridge. If none helps, the term is zero.
    """
    s = leader.jets(x)[:, 0]
    link = link_terms(leader.theta, s)
    misses, slope = link.value - wanted, link.slope / (np.sqrt(np.mean(link.slope**2)) + 1e-300)
    best, gap = None, -misses
    for span in SPANS:
        kernel, centres, matrix = gram_matrix(leader, x, span)
        best = best or Expansion(kernel, centres, np.zeros(len(x)))
        for ridge in RIDGES:
            inverse = dense.invert_factor(dense.cholesky((slope[:, None] * matrix * slope).T, ridge))
            weights = dense.product(inverse.T, dense.product(inverse, gap))
            heights = slope * weights / (np.sqrt(np.mean(link.slope**2)) + 1e-300)
            slip = link_terms(leader.theta, s + dense.product(matrix, heights)).value - (wanted - ridge * weights)
            left_out = slip - weights / np.einsum("ij,ij->j", inverse, inverse)
            if left_out @ left_out < misses @ misses:
                best, misses = Expansion(kernel, centres, heights), left_out
    assert best is not None
    return best, misses


def gram_matrix(leader: Member, x: np.ndarray, span: float) -> tuple[Kernel, np.ndarray, np.ndarray]:
    """The leader's kernel, rescaled to a mean squared distance of `span`; the features of x; the kernel among them."""
    assert leader.correction is not None
    own = leader.correction.kernel
    spread = 2 * np.var(leader.correction.centres, axis=0).sum()
    kernel = Kernel(own.bend, own.metric * np.sqrt(span / spread), np.asarray(2.0))
    centres, matrix = map(np.asarray, _gram(kernel, np.pad(x, ((0, -len(x) % POINTS), (0, 0)))))
    return kernel, centres[: len(x)], matrix[: len(x), : len(x)]


@jax.jit
def _gram(kernel: Kernel, x: Array) -> tuple[Array, Array]:
    centres = kernel.features(x)
    return centres, kernel.profile(centres, centres)[0]
