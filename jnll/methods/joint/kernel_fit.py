"""Fitting a member together with the kernel term in its head, under a fixed link.

Each round linearises the link, takes generalised least-squares steps on the map, and makes one Newton step
on the covariance, with the average information as its curvature (Gilmour, Thompson and Cullis, 1995).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import jax
import numpy as np

from jnll.methods.joint.architecture import (
    LINK_GROUPS,
    LinkTerms,
    coordinate_jacobian,
    coordinate_jets,
    in_groups,
    link_terms,
    shapes,
    unflatten,
)
from jnll.methods.joint.member import Member
from jnll.methods.joint.misfit import (
    Misfit,
    correction,
    covariance_derivatives,
    first_misfit,
    prior_precision,
    smooth_covariance,
)
from jnll.methods.joint.observations import Observations
from jnll.model.kernel import Readings
from jnll.numerics import dense, gauss_newton
from jnll.numerics.trust_box import TrustBox

TRACE_DRAWS = 16  # the settings then wander by a quarter of their own uncertainty
LONGEST_MOVE = 1.0  # of a row's s in one round, since the link is only linearised
CONVERGED = 0.003  # nats per observation and round


@dataclass(frozen=True)
class KernelFit:
    misfit: Misfit
    prior_mean: np.ndarray
    trust: TrustBox
    misses: np.ndarray | None = None  # of each row's value when the row is left out


@dataclass(frozen=True)
class _Solved:
    """The linear model of one round. Vectors and the Jacobian are whitened by `factor`."""

    readings: Readings
    factor: np.ndarray
    jacobian: np.ndarray
    posterior: gauss_newton.Laplace
    prior: gauss_newton.Prior
    residuals: np.ndarray
    settled: np.ndarray  # the residuals if the map went all the way to its linearised optimum

    @property
    def excess(self) -> float:
        """How many times larger the residuals are than the covariance says."""
        left = max(len(self.residuals) - self.posterior.determined.sum(), 1)
        return float(np.clip(np.sqrt((self.residuals @ self.residuals + 1) / (left + 1)), 1 / 30, 30))

    def unexplained(self, vectors: np.ndarray, prior_draws: np.ndarray | float = 0.0) -> np.ndarray:
        """What is left of whitened vectors once the map's parameters have taken their share."""
        shift = self.posterior.covariance_times(dense.product(self.jacobian.T, vectors) + prior_draws)
        return vectors - dense.product(self.jacobian, shift)


def with_kernel(member: Member, data: Observations, keep_map: bool = False) -> Member:
    """The member, ready for `fit_kernel`. `keep_map` is for a map that has seen more rows than the kernel will."""
    n, misfit = data.x.shape[1], first_misfit(member, data)
    moving = in_groups(["offset"], n) if keep_map else ~in_groups(LINK_GROUPS, n)
    return replace(
        member.freeing_only(moving), kernel_fit=KernelFit(misfit, misfit.settings, TrustBox()), evidence=-np.inf
    )


def fit_kernel(
    member: Member, data: Observations, whole: Observations, tuning_rows: int, rounds: int
) -> Iterator[Member]:
    """The member after each round on `data`, the first rows of `whole`. The map moves only when they are all.

    The covariance is tuned only on up to `tuning_rows` rows.
    """
    jets, evidences = member.jets(data.x), [-np.inf] * 2
    for _ in range(rounds):
        member, solved, jets = _solve(member, data, whole, jets)
        yield member
        evidences.append(member.evidence)
        if max(evidences[-2:]) - max(evidences[:-2]) < CONVERGED and len(evidences) > 5:
            return
        if len(data.x) <= tuning_rows:
            member = _tuned(member, data, solved, tuning_rows)
        member = _with_misfit(member, member.kernel_fit.misfit.scaled(solved.excess))


def with_misses(member: Member, data: Observations) -> Member:
    """The member after a last solve, with each row's leave-one-out error in the linearised model."""
    member, solved, _ = _solve(member, data, data, member.jets(data.x))
    inverse = dense.invert_factor(solved.factor)
    shares = dense.product(solved.posterior.inverse_factor, dense.product(solved.jacobian.T, inverse))
    weights, starts = dense.product(inverse.T, solved.settled), np.flatnonzero(data.columns == 0)
    misses = np.empty(len(starts))
    for row, (start, end) in enumerate(zip(starts, [*starts[1:], len(data)], strict=True)):
        own, shared = inverse[start:, start:end], shares[:, start:end]
        precision = np.einsum("ki,kj->ij", own, own) - np.einsum("ki,kj->ij", shared, shared)
        misses[row] = np.linalg.solve(precision + 1e-12 * np.diag(np.sum(own**2, axis=0)), weights[start:end])[0]

    # Where the link was too curved for its linearisation, the model is worse than the evidence says.
    noise = member.kernel_fit.misfit.variances(np)[2][0]
    expected = data.seen[:, 0] + noise * dense.product(inverse.T, solved.residuals)[starts]
    slip = member.outputs(data.x)[:, 0] - expected
    evidence = member.evidence - np.log1p((slip @ slip) / (misses @ misses + 1e-300)) / 2
    return replace(member, evidence=evidence, kernel_fit=replace(member.kernel_fit, misses=misses + slip))


def _solve(
    member: Member, data: Observations, whole: Observations, jets: np.ndarray
) -> tuple[Member, _Solved, np.ndarray]:
    fit: KernelFit = member.kernel_fit
    jets, link = _linearised_link(member, data, jets)
    readings = data.through_link(jets, link.slope, link.bend)
    covariance = np.asarray(smooth_covariance(fit.misfit, data.x, readings, data.columns))
    factor = dense.cholesky(covariance.T, fit.misfit.variances(np)[2][data.columns])
    at_jets = (link.outputs(jets) - data.seen)[data.known]

    def residuals_at(free_theta: np.ndarray) -> np.ndarray:
        change = coordinate_jets(member.moved_to(free_theta).theta, member.rotation, data.x) - jets
        return dense.whiten(factor, at_jets + np.sum(readings.weights * change[data.rows], axis=1))

    theta, prior, damping = member.theta[member.free], member.prior, member.damping
    jacobian = dense.whiten(
        factor, coordinate_jacobian(member.theta, member.rotation, data.x, readings)[:, member.free]
    )
    here = gauss_newton.linearise(theta, residuals_at(theta), [jacobian])
    if data is whole:
        theta, residuals, damping = gauss_newton.step(residuals_at, here, prior, damping)
    else:
        slope = here.slope + prior.precision * (theta - prior.mean)
        move = -dense.solve(dense.cholesky(here.curvature, prior.precision), slope)
        theta, residuals = theta + move, here.residuals + dense.product(jacobian, move)
    posterior = gauss_newton.laplace(here.curvature, theta, residuals, prior)
    rest = posterior.covariance_times(dense.product(jacobian.T, residuals) + prior.precision * (theta - prior.mean))
    solved = _Solved(readings, factor, jacobian, posterior, prior, residuals, residuals - dense.product(jacobian, rest))

    fitted = member.moved_to(theta) if data is whole else member
    weights = -dense.whiten(factor, residuals if data is whole else here.residuals, transpose=True)
    term = correction(fit.misfit, whole.x, _on_term(readings, weights[:, None], len(whole.x))[0])
    surprise = prior_precision(data.x.shape[1]) @ (fit.misfit.settings - fit.prior_mean) ** 2 / 2
    fitted = replace(
        fitted,
        prior=gauss_newton.reestimate(prior, theta, posterior) if data is whole else prior,
        damping=damping,
        correction=jax.device_get(term),
        evidence=(posterior.log_evidence - dense.log_root_determinant(factor) - surprise) / len(data),
    )
    change = fitted.jets(data.x) - jets
    return fitted, solved, jets + change / np.maximum(abs(change[:, :1]) / LONGEST_MOVE, 1)


def _linearised_link(member: Member, data: Observations, jets: np.ndarray) -> tuple[np.ndarray, LinkTerms]:
    """Where to linearise the link, and its terms there.

    A plain exponential can be inverted, so the data themselves say what s and ∇s are. That is exact and stable.
    """
    groups = unflatten(member.theta, shapes(data.x.shape[1]))
    intercept, slope, k = groups["trend"]
    if groups["bumps"].any() or k == 0:
        return jets, link_terms(member.theta, jets[:, 0])
    growth = np.maximum(1 + k * data.seen[:, :1], 1e-6)
    jets = np.where(data.known, np.hstack([np.log(growth) / k - intercept, data.seen[:, 1:] / growth]) / slope, jets)
    return jets, link_terms(member.theta, jets[:, 0])._replace(bend=np.zeros(len(jets)))


def _tuned(member: Member, data: Observations, solved: _Solved, padded_rows: int) -> Member:
    """The evidence's gradient is `(uᵀ C′ u − tr Σ⁻¹ C′) / 2`. Draws from N(0, Σ⁻¹) estimate the trace."""
    fit, n, rng = member.kernel_fit, data.x.shape[1], np.random.default_rng(0)
    from_prior = np.sqrt(solved.prior.precision)[:, None] * rng.normal(size=(len(member.free), TRACE_DRAWS))
    draws = solved.unexplained(rng.normal(size=(len(data), TRACE_DRAWS)), from_prior)
    vectors = dense.whiten(solved.factor, np.column_stack([solved.residuals / solved.excess, draws]), transpose=True)

    on_columns = np.zeros((1 + TRACE_DRAWS, padded_rows, 1 + n))
    on_columns[:, data.rows, data.columns] = vectors.T
    x, on_term = (
        np.pad(data.x, ((0, padded_rows - len(data.x)), (0, 0))),
        _on_term(solved.readings, vectors, padded_rows),
    )
    term, columns, traces = map(np.asarray, covariance_derivatives(fit.misfit, x, on_term, on_columns))
    changes = (
        np.einsum("hpk,pk->ph", term[:, data.rows], solved.readings.weights) + columns[:, data.rows, data.columns].T
    )

    precision, whitened = prior_precision(n), dense.whiten(solved.factor, changes)
    slope = (dense.product(changes.T, vectors[:, 0]) - traces) / 2 - precision * (fit.misfit.settings - fit.prior_mean)
    move, trust = fit.trust.step(
        slope, dense.product(whitened.T, solved.unexplained(whitened)) / 2 + np.diag(precision)
    )
    return _with_misfit(member, fit.misfit._replace(settings=fit.misfit.settings + move), trust=trust)


def _with_misfit(member: Member, misfit: Misfit, **changes: TrustBox) -> Member:
    return replace(member, kernel_fit=replace(member.kernel_fit, misfit=misfit, **changes))


def _on_term(readings: Readings, vectors: np.ndarray, rows: int) -> np.ndarray:
    """Vectors `(observations, count)` as weights `(count, rows, 1 + n)` on the smooth term's values and derivatives."""
    starts = np.flatnonzero(np.diff(readings.rows, prepend=-1))
    sums = np.add.reduceat(vectors.T[:, :, None] * readings.weights, starts, axis=1)
    return np.pad(sums, ((0, 0), (0, rows - len(starts)), (0, 0)))
