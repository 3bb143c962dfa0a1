"""The default method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from jnll.methods.base import Learned, Method, Task, as_link, fit_link
from jnll.methods.joint.member import Member
from jnll.methods.joint.observations import Observations
from jnll.methods.joint.outcome import as_learned, blended
from jnll.methods.joint.search import CHEAP, Search, Watch
from jnll.methods.joint.starts import scale_guesses
from jnll.model.diagnostics import Diagnostics
from jnll.model.links.base import Link

__all__ = ["JointNLL"]

TYPICAL_ROUNDS = 150
DOUBTFUL_GRADIENTS = 0.4  # their noise, as a share of their size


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
        with (
            jax.enable_x64(True),
            threads,
            np.errstate(all="ignore"),
            task.progress_bar(TYPICAL_ROUNDS, "round") as bar,
        ):

            def watch(member: Member) -> None:
                best[:] = [max([*best, member], key=lambda member: member.evidence)]
                bar.total = max(bar.total, bar.n + 10)
                bar.update()

            try:
                learned = _searched(data, data, task, rng, watch)
                if (learned.diagnostics.gradient_noise or 0) > DOUBTFUL_GRADIENTS:
                    # Being many, bad gradients can outvote the values. See what the values do alone.
                    alone = _searched(data.values_only(), data, task, rng, lambda _: watch(best[0]))
                    learned = min(learned, alone, key=lambda one: np.mean(np.diff(one.diagnostics.held_out) ** 2))
            except KeyboardInterrupt:
                if not best:
                    raise
                learned = as_learned(best[0], Diagnostics(interrupted=True))
        if self.link is None:
            return learned
        diagnostics = learned.diagnostics.replace(held_out=None, error_source=None)
        return replace(
            learned, curve=fit_link(self.link, learned.map, learned.head, task), diagnostics=diagnostics, spread=None
        )


def _searched(data: Observations, given: Observations, task: Task, rng: np.random.Generator, watch: Watch) -> Learned:
    return blended(Search(data, scale_guesses(task.scaling, task.samples.y), rng, watch).members(), data, given, rng)
