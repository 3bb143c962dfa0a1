"""From the finished members to the parts of a model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jnll.errors import InputError
from jnll.methods.base import Learned
from jnll.methods.joint import blend
from jnll.methods.joint.architecture import assemble, shapes, unflatten
from jnll.methods.joint.error_bars import STUDENT_90, kernel_spread
from jnll.methods.joint.link_doubt import link_doubt
from jnll.methods.joint.member import Member
from jnll.methods.joint.misfit import PER_INPUT
from jnll.methods.joint.observations import Observations
from jnll.model.diagnostics import Diagnostics
from jnll.model.kernel import Expansion
from jnll.numerics.precision import Precise

ENOUGH_SPARE_ROWS = 128


class _Blend(NamedTuple):
    leader: Member
    share: float  # the leader's weight
    extra: Expansion  # the second kernel term
    misses: np.ndarray  # per row
    disagreement: np.ndarray  # among the members, per probe point


def blended(members: list[Member], data: Observations, given: Observations, rng: np.random.Generator) -> Learned:
    """`data` is what the members were fitted to. `given` also has any gradients that were set aside."""
    if not members:
        raise InputError("The fit overflowed from every start. Check the outputs and gradients for wild values.")
    rows = len(members[0].kernel_fit.misses)
    if len(data.x) - rows >= min(ENOUGH_SPARE_ROWS, rows / 2):
        chosen = slice(rows, rows + 2 * blend.POINTS)
        leader, share, extra, misses, disagreement = _by_spare_rows(members, data.x[chosen], data.seen[chosen, 0])
    else:
        chosen = slice(rows)
        leader, share, extra, misses, disagreement = _by_consensus(members, data.x, rng)

    def widened(corners: float, disagreement: float) -> np.ndarray:
        """A row that is left out has still helped to set the kernel, and few rows seldom reach the hard corners."""
        optimism = 1 + min(len(PER_INPUT) * data.x.shape[1] / len(data), 1.5) + min(corners / len(data.x), 1)
        return misses * max(optimism, np.sqrt(1 + disagreement**2 / (np.mean(misses**2) + 1e-300)))

    doubt = link_doubt(leader, data, share)
    unseen_link = np.mean(np.asarray(doubt(leader.jets(blend.probe_points(data.x, blend.POINTS, rng))[:, 0])))
    # The corners weigh more in a mean square than in the share of points that an interval covers.
    for_error = widened(10, np.sqrt(np.mean(disagreement**2) + unseen_link))
    for_intervals = widened(5, np.quantile(disagreement, 0.9) / STUDENT_90)
    y, value_noise = data.seen[chosen, 0], np.sqrt(leader.kernel_fit.misfit.variances(np)[2][0])
    diagnostics = Diagnostics(
        error_source=f"leave-one-out on {len(y)} rows, linearised",
        held_out=np.column_stack([y, y + for_error]),
        value_noise=value_noise,
        gradient_noise=_gradient_noise(leader, data, given),
    )
    spread = kernel_spread(leader, data.x[chosen], for_intervals, value_noise, doubt)
    return replace(as_learned(leader, diagnostics, extra), spread=spread)


def as_learned(member: Member, diagnostics: Diagnostics, extra: Expansion | None = None) -> Learned:
    map, head, curve = assemble(unflatten(member.theta, shapes(len(member.rotation))), member.rotation)
    corrections = tuple(Precise.of(term) for term in (member.correction, extra) if term is not None)
    return Learned(map, head.replace(corrections=corrections), curve, diagnostics)


def _by_consensus(members: list[Member], x: np.ndarray, rng: np.random.Generator) -> _Blend:
    anchors = x[: blend.POINTS // 4]
    probes = np.vstack([anchors, blend.probe_points(x, blend.POINTS - len(anchors), rng)])
    agreed = blend.consensus(members, probes)
    leader = members[int(agreed.weights.argmax())]
    misses = agreed.weights @ np.array([_unseen(member, member.kernel_fit.misses) for member in members])
    extra = blend.absorb(leader, probes, agreed.values)[0]
    return _Blend(leader, agreed.weights.max(), extra, misses, agreed.disagreement)


def _by_spare_rows(members: list[Member], x: np.ndarray, y: np.ndarray) -> _Blend:
    """Runs that the kernel had no room for judge the members better than any evidence or consensus."""
    absorbed = [(member, *blend.absorb(member, x, y)) for member in members]
    blends = [_Blend(member, 1.0, extra, _unseen(member, misses), np.zeros(1)) for member, extra, misses in absorbed]
    return min(blends, key=lambda one: np.nan_to_num(one.misses @ one.misses, nan=np.inf))


def _unseen(member: Member, misses: np.ndarray) -> np.ndarray:
    """A map that was kept fixed under its kernel term has seen these rows, so its misses are too small."""
    return misses / max(1 - member.value_leverage, 0.2) if len(member.free) == 1 else misses


def _gradient_noise(leader: Member, data: Observations, given: Observations) -> float | None:
    """The larger of the fitted noise and the actual misfit, which also holds any smooth error."""
    given = given.first_rows(10**6, blend.POINTS)
    if not given.known[:, 1:].any():
        return None
    misfit = np.nansum((leader.outputs(given.x) - given.seen)[:, 1:] ** 2)
    fitted = data.known[: len(given.x), 1:].sum(axis=0) @ leader.kernel_fit.misfit.variances(np)[2][1:]
    return float(np.sqrt(max(misfit, fitted) / (np.nansum(given.seen[:, 1:] ** 2) or misfit or 1)))
