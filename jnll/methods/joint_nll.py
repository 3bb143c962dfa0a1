"""The default method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jnll.diagnostics import Diagnostics
from jnll.errors import InputError
from jnll.kernel import Expansion
from jnll.links.base import Link
from jnll.methods.base import Learned, Method, Task, as_link, fit_link
from jnll.methods.joint import blend
from jnll.methods.joint.architecture import assemble, shapes, unflatten
from jnll.methods.joint.error_bars import kernel_spread
from jnll.methods.joint.member import Member
from jnll.methods.joint.observations import Observations
from jnll.methods.joint.search import CHEAP, Search
from jnll.methods.joint.starts import scale_guesses
from jnll.precision import Precise

__all__ = ["JointNLL"]

TYPICAL_ROUNDS = 150


@dataclass(frozen=True)
class JointNLL(Method):
    """Fit the map, a quadric head with a kernel term, and the link to values and gradients at once.

    The evidence sets the priors and the noise, so nothing needs tuning and no rows are held out.
    Gradients may be noisy, biased, partly NaN or absent.

    Attributes:
        link: a regression to fit afterwards, in place of the method's own link. The method's intervals
            and error estimate do not hold for it, so they then come from validation rows.

    >>> import jnll
    >>> runs = jnll.problems.r0.sample(20)
    >>> lower, upper = jnll.fit(runs, method=JointNLL()).predict_interval(runs.x)
    >>> bool(np.all(lower < upper))
    True
    """

    link: Link | str | None = None

    needs_all_gradients: ClassVar[bool] = False
    takes_logs: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.link is not None:
            as_link(self.link)

    def _learn(self, task: Task) -> Learned:
        rng = np.random.default_rng(task.seed)
        data = Observations.of(task.samples[rng.permutation(len(task.samples))])  # so that any first rows are fair
        threads = threadpool_limits(1 if len(data) <= CHEAP else None, "blas")  # small factorisations are faster alone
        best: list[Member] = []
        with jax.enable_x64(True), threads, np.errstate(all="ignore"), task.progress_bar(TYPICAL_ROUNDS, "round") as bar:

            def watch(member: Member) -> None:
                best[:] = [max([*best, member], key=lambda member: member.evidence)]
                bar.total = max(bar.total, bar.n + 10)
                bar.update()

            try:
                members = Search(data, scale_guesses(task.scaling, task.samples.y), rng, watch).members()
                learned = _blended(members, data, task, rng)
            except KeyboardInterrupt:
                if not best:
                    raise
                learned = _as_learned(best[0], Diagnostics(interrupted=True))
        if self.link is None:
            return learned
        diagnostics = learned.diagnostics.replace(held_out=None, error_source=None)
        return replace(learned, curve=fit_link(self.link, learned.map, learned.head, task), diagnostics=diagnostics, spread=None)


def _blended(members: list[Member], data: Observations, task: Task, rng: np.random.Generator) -> Learned:
    if not members:
        raise InputError("The fit overflowed from every start. Check the outputs and gradients for wild values.")
    leader = members[0]
    rows = len(leader.kernel_fit.misses)
    if len(data.x) - rows >= blend.POINTS // 8:  # real runs that the kernel had no room for beat any consensus
        chosen = slice(rows, rows + 2 * blend.POINTS)
        x, y = data.x[chosen], data.seen[chosen, 0]
        extra, misses = blend.absorb(leader, x, y)
    else:
        x, y = data.x[:rows], data.seen[:rows, 0]
        anchors = x[: blend.POINTS // 4]
        probes = np.vstack([anchors, blend.probe_points(data.x, blend.POINTS - len(anchors), rng)])
        agreed = blend.consensus(members, probes)
        extra, _ = blend.absorb(leader, probes, agreed.values)
        misses = agreed.weights @ np.array([member.kernel_fit.misses for member in members])
        import os
        if os.environ.get("DBG"): DBG.update(members=members, agreed=agreed, loo=np.sqrt(np.mean(misses**2)))
        misses = misses * np.sqrt(1 + agreed.disagreement**2 / np.mean(misses**2))
    if len(leader.free) == 1:  # the map has seen these rows
        misses = misses / max(1 - leader.value_leverage, 0.2)

    _, bias, noise = leader.kernel_fit.misfit.variances(np)
    counts = data.known[:, 1:].sum(axis=0)
    signal = np.nansum(data.seen[:, 1:] ** 2)
    diagnostics = Diagnostics(
        error_source=f"leave-one-out on {len(x)} rows, linearised",
        held_out=np.column_stack([y, y + misses]),
        value_noise=np.sqrt(noise[0]),
        gradient_noise=np.sqrt(counts @ (bias + noise)[1:] / signal) if signal else None,
    )
    return replace(_as_learned(leader, diagnostics, extra), spread=kernel_spread(leader, x, misses, np.sqrt(noise[0])))

DBG = {}

def _as_learned(member: Member, diagnostics: Diagnostics, extra: Expansion | None = None) -> Learned:
    map, head, curve = assemble(unflatten(member.theta, shapes(len(member.rotation))), member.rotation)
    corrections = tuple(Precise.of(term) for term in (member.correction, extra) if term is not None)
    return Learned(map, head.replace(corrections=corrections), curve, diagnostics)
