"""The default method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from jnll.errors import InputError
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.kernels.default import DefaultKernel
from jnll.gp.noise import Noise, VaryingNoise
from jnll.gp.schedule import SCHEDULES
from jnll.methods.joint.attempt import Attempt, Attempter
from jnll.methods.joint.learned_maps import LearnedMaps
from jnll.methods.joint.outcome import SURELY_BAD, blended, diagnostics_of, ensemble_of, predictor_of, scored_runs
from jnll.methods.joint.revisions import Revisions
from jnll.methods.joint.roughness import Roughness
from jnll.methods.joint.table import Table
from jnll.model.diagnostics import BAD_RUN
from jnll.nll.level_set import LevelSet
from jnll.nll.links.base import Link
from jnll.nll.method import Learned, Method, Task, as_link
from jnll.numerics.arrays import Array, is_traced, take, xp

__all__ = ["JointNLL"]


@dataclass(frozen=True)
class JointNLL(Method):
    """Sample warps, learned coordinates and a Gaussian process on them, from values and gradients at once.

    Nothing needs tuning. Gradients may be noisy, biased, partly NaN or absent.

    Attributes:
        link: a regression to fit afterwards, in place of the method's own link. The method's intervals
            and error estimate do not hold for it, so they then come from validation rows.
        robust: find outliers and discount them. If False, every run is trusted.
        effort: "quick" takes fewer steps of the sampler than "normal", and "thorough" takes more.

    >>> import jnll
    >>> runs = jnll.problems.r0.sample(20)
    >>> lower, upper = jnll.fit(runs, method=JointNLL(effort="quick")).predict_interval(runs.x)
    >>> bool(np.all(lower < upper))
    True
    """

    link: Link | str | None = None
    robust: bool = True
    effort: str = "normal"

    needs_gradients: ClassVar[bool] = False
    _kernel: ClassVar[type[KernelHyperparameters]] = DefaultKernel
    _noise: ClassVar[type[Noise]] = VaryingNoise
    _needs_float64: ClassVar[bool] = True
    _most_rows: ClassVar[float] = 100_000
    _takes_logs: ClassVar[bool] = True
    _takes_categories: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.link is not None:
            as_link(self.link)
        if not isinstance(self.robust, bool | np.bool_):
            raise InputError(f"robust must be True or False, not {self.robust!r}.")
        if not isinstance(self.effort, str) or self.effort not in SCHEDULES:
            raise InputError(f"effort must be one of {', '.join(SCHEDULES)}, not {self.effort!r}.")

    def learn(self, key: Array, task: Task) -> Learned:
        table = Table.of(task)
        attempt = Attempter(key, task, table, self._kernel, self._noise, self.effort)
        roughness = Roughness(table, task.loops, may_split=(self.link is None) & ~task.blind_spots.thin)
        revisions = Revisions(table, self.robust & ~task.blind_spots.sweeps, roughness)
        best = task.loops.revised(attempt, revisions.first_settings(), revisions.in_order())
        if not is_traced(best) and not np.isfinite(best.posterior.weights).all():
            raise InputError("The fit overflowed from every start. Check the outputs and gradients for wild values.")

        if len(task.y) > len(table.y):
            task = self._screened(task, best, table)
            if not task.loops.stopped:
                best = replace(attempt, task=task).on_all_rows(best)

        # Held-out runs cannot weigh a network where they test only a part of the box.
        is_testable = ~(table.is_clustered | task.blind_spots.thin | best.assembled.has_two_regimes)
        may_blend = is_testable & (self.link is None and not task.loops.stopped)
        stacked = LearnedMaps(key, task, table, best, self.effort, may_blend).stacked()
        ensemble = ensemble_of(best, table, task)
        diagnostics = diagnostics_of(best, stacked, table, task)
        if self.link is not None:
            is_good = xp.asarray(diagnostics.verdicts) < BAD_RUN
            rows = xp.where(is_good, np.arange(len(is_good)), is_good.argmax())  # a good run stands in for each bad one
            good = replace(task, x=take(task.x, rows), y=take(task.y, rows))
            relinked = good.finish(ensemble.chart.map, ensemble.head, self.link)
            return Learned(relinked.predictor, diagnostics.without_errors())
        if task.loops.stopped and not best.is_tested:  # no run was held out, so the posterior's uncertainty is untested
            untested = LevelSet.of(ensemble.chart, ensemble.head, ensemble.unwarp, task.x)
            return Learned(untested, diagnostics.without_errors())
        is_scored = take(scored_runs(best, table), xp.argsort(table.rows))
        return Learned(blended(predictor_of(best, table, task), best, stacked, table), diagnostics, is_scored)

    def _screened(self, task: Task, best: Attempt, table: Table) -> Task:
        """With the rows beyond the table judged by the fit to those within it."""
        if not self.robust:
            return task
        predicted = task.scaling.standard(predictor_of(best, table, task).mean(task.given_x))
        usual = xp.mean((best.assembled.held_out - table.y) ** 2, where=best.settings.has_value)
        is_plausible = best.assembled.has_two_regimes | ((predicted - task.y) ** 2 < SURELY_BAD**2 * usual + 1)
        return replace(task, trusted=table.for_all_rows(best.settings.has_value, task.trusted & is_plausible))

    @property
    def _screens_runs(self) -> bool:
        return bool(self.robust)
