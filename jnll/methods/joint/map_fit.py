"""Fitting a member's map, head and link together, with its misfit taken as independent noise."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from jnll.methods.joint.architecture import coordinate_jacobian, link_terms
from jnll.methods.joint.member import Member
from jnll.methods.joint.observations import Observations
from jnll.numerics import dense, gauss_newton

BLOCK_ENTRIES = 2e7  # of the Jacobian, in memory at once
LEVERAGE_ROWS = 256
LEAST_NOISE = 1e-7  # the samples are rounded to float32
CONVERGED = 0.003  # nats per observation and round


def fit_map(member: Member, data: Observations, rounds: int) -> Iterator[Member]:
    """The member after each round of two steps and an update of its priors and noise, until that stops helping."""
    for _ in range(rounds):
        before = member.evidence
        member, _, _ = _step(member, data)
        member = _reestimated(data, member, *_step(member, data))
        yield member
        if abs(member.evidence - before) < CONVERGED:
            return


def _step(member: Member, data: Observations) -> tuple[Member, np.ndarray, np.ndarray]:
    def residuals(free_theta: np.ndarray) -> np.ndarray:
        return ((member.moved_to(free_theta).outputs(data.x) - data.seen) / member.noise)[data.known]

    theta = member.theta[member.free]
    here = gauss_newton.linearise(theta, residuals(theta), _jacobian_blocks(member, data))
    theta, misfit, damping = gauss_newton.step(residuals, here, member.prior, member.damping)
    return replace(member.moved_to(theta), damping=damping), misfit, here.curvature


def _jacobian_blocks(member: Member, data: Observations) -> Iterator[np.ndarray]:
    jets = member.jets(data.x)
    link, size = link_terms(member.theta, jets[:, 0]), int(BLOCK_ENTRIES / len(member.theta))
    for start in range(0, len(data), size):
        part = slice(start, start + size)
        readings, rows, columns = (
            data.through_link(jets, link.slope, link.bend, part),
            data.rows[part],
            data.columns[part],
        )
        noise = member.noise[columns, None]
        block = coordinate_jacobian(
            member.theta, member.rotation, data.x, readings._replace(weights=readings.weights / noise)
        )
        of_gradients = link.slope_by_parameters[rows] * jets[rows, columns, None]
        by_link = np.where(columns[:, None] == 0, link.value_by_parameters[rows], of_gradients)
        block[:, -by_link.shape[1] :] = by_link / noise
        yield block if len(member.free) == len(member.theta) else block[:, member.free]


def _reestimated(
    data: Observations, before: Member, member: Member, misfit: np.ndarray, curvature: np.ndarray
) -> Member:
    """The curvature is from `before` the last step. Only a Jacobian from there too gives a true leverage."""
    theta = member.theta[member.free]
    posterior = gauss_newton.laplace(curvature, theta, misfit, member.prior)
    some_values = Observations(data.x[:LEVERAGE_ROWS], data.seen[:LEVERAGE_ROWS]).values_only()
    pulls = dense.product(posterior.inverse_factor, next(_jacobian_blocks(before, some_values)).T)
    leverage = min(float(np.mean(np.sum(pulls**2, axis=0))), 1.0)

    # Each column's variance is its squared misfit over the degrees of freedom that the parameters left it.
    counts = data.known.sum(axis=0)
    on_gradients = (posterior.determined.sum() - leverage * counts[0]) / max(counts[1:].sum(), 1)
    left = np.maximum(counts * (1 - np.r_[leverage, np.full(len(counts) - 1, on_gradients)]), 1)
    log_noise = np.log(np.bincount(data.columns, misfit**2, len(counts)) * member.noise**2 / left + LEAST_NOISE**2) / 2
    if counts[1:].any():  # halfway to their common level, since one column alone is easily overfitted
        pooled = np.log(np.average(np.exp(2 * log_noise[1:]), weights=counts[1:])) / 2
        log_noise[1:] = np.where(counts[1:] > 0, (log_noise[1:] + pooled) / 2, pooled)
    return replace(
        member,
        prior=gauss_newton.reestimate(member.prior, theta, posterior),
        noise=np.clip(np.exp(log_noise), member.noise / 2, member.noise * 2),
        evidence=(posterior.log_evidence - counts @ np.log(member.noise)) / len(data),
        value_leverage=leverage,
    )
