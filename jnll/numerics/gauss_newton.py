"""Levenberg-Marquardt under a Gaussian prior, and the evidence for that prior (MacKay, 1992).

The cost is `|residuals|² + Σ precision (θ − mean)²`, with residuals that are whitened already.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from jnll.numerics import dense

TRIES = 10


@dataclass(frozen=True)
class Prior:
    """Parameters with the same `group` share a precision that is learned. Group 0 keeps the one it has."""

    mean: np.ndarray
    precision: np.ndarray
    group: np.ndarray
    least_squares: np.ndarray  # added to the group's sum of squares, so that its precision stays finite
    stride: np.ndarray  # the largest factor by which one update changes the precision

    def cost(self, theta: np.ndarray) -> float:
        return float(self.precision @ (theta - self.mean) ** 2)

    def __getitem__(self, chosen: np.ndarray) -> "Prior":
        return Prior(*(field[chosen] for field in vars(self).values()))


@dataclass(frozen=True)
class Linearised:
    """A least-squares problem near theta. The Jacobian is kept only when it came as one block."""

    theta: np.ndarray
    residuals: np.ndarray
    curvature: np.ndarray
    slope: np.ndarray
    jacobian: np.ndarray | None


@dataclass(frozen=True)
class Laplace:
    """The Gaussian approximation of the posterior."""

    inverse_factor: np.ndarray  # its transpose times itself is the covariance
    determined: np.ndarray  # per parameter, how far the data and not the prior set it, from 0 to 1
    log_evidence: float  # less the normalisation of the noise

    def covariance_times(self, right: np.ndarray) -> np.ndarray:
        return dense.product(self.inverse_factor.T, dense.product(self.inverse_factor, right))


def linearise(theta: np.ndarray, residuals: np.ndarray, blocks: Iterable[np.ndarray]) -> Linearised:
    """Sum the curvature over consecutive blocks of Jacobian rows, so that only one is in memory."""
    curvature, slope, done = np.zeros((len(theta),) * 2, order="F"), np.zeros(len(theta)), 0
    for block in blocks:
        curvature += dense.gram(block)
        slope += dense.product(block.T, residuals[done : done + len(block)])
        done += len(block)
    return Linearised(theta, residuals, curvature, slope, block if len(block) == done else None)


def step(
    residuals_at: Callable[[np.ndarray], np.ndarray], here: Linearised, prior: Prior, damping: float
) -> tuple[np.ndarray, np.ndarray, float]:
    """New parameters with a lower cost if any is found, their residuals, and the damping for the next step."""
    slope = here.slope + prior.precision * (here.theta - prior.mean)
    before = here.residuals @ here.residuals + prior.cost(here.theta)
    for _ in range(TRIES):
        factor = dense.cholesky(here.curvature, prior.precision * (1 + damping))
        move = -dense.solve(factor, slope)
        if here.jacobian is not None:  # geodesic acceleration (Transtrum and Sethna) follows curved valleys
            rise = 10 * (residuals_at(here.theta + 0.1 * move) - here.residuals)
            bend = 20 * (rise - dense.product(here.jacobian, move))
            turn = -dense.solve(factor, dense.product(here.jacobian.T, bend))
            if prior.precision @ turn**2 < 2.25 * prior.precision @ move**2:
                move = move + turn / 2
        residuals = residuals_at(here.theta + move)
        if residuals @ residuals + prior.cost(here.theta + move) < before:
            return here.theta + move, residuals, damping / 3
        damping = 4 * damping + 0.1
    return here.theta, here.residuals, damping


def laplace(curvature: np.ndarray, theta: np.ndarray, residuals: np.ndarray, prior: Prior) -> Laplace:
    factor = dense.cholesky(curvature, prior.precision)
    inverse = dense.invert_factor(factor)
    determined = np.clip(1 - prior.precision * np.einsum("ij,ij->j", inverse, inverse), 0, 1)
    fit = np.log(prior.precision).sum() - residuals @ residuals - prior.cost(theta)
    return Laplace(inverse, determined, fit / 2 - dense.log_root_determinant(factor))


def reestimate(prior: Prior, theta: np.ndarray, posterior: Laplace) -> Prior:
    """Move each group's precision towards the most evident one."""

    def group_sum(values: np.ndarray) -> np.ndarray:
        return np.bincount(prior.group, values)[prior.group]

    wanted = (group_sum(posterior.determined) + 1) / (group_sum((theta - prior.mean) ** 2) + prior.least_squares)
    wanted = np.clip(wanted, prior.precision / prior.stride, prior.precision * prior.stride)
    return replace(prior, precision=np.where(prior.group > 0, wanted, prior.precision))
