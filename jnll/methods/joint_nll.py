"""The default method."""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax
import numpy as np

from jnll.errors import InputError
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.kernels.default import DefaultKernel
from jnll.gp.noise import Noise, VaryingNoise
from jnll.gp.schedule import SCHEDULES
from jnll.methods.default.candidates import CANDIDATES
from jnll.methods.default.candidates.base import Candidates
from jnll.methods.default.context import Context
from jnll.methods.default.fit import stack_of, variant_names
from jnll.methods.default.held_out import Scorer
from jnll.methods.default.outcome import Outcome
from jnll.methods.default.predictors import ensemble_of
from jnll.methods.default.table import Table
from jnll.model.diagnostics import BAD_RUN
from jnll.nll.level_set import LevelSet
from jnll.nll.links.base import Link
from jnll.nll.method import Learned, Method, Task, as_link
from jnll.numerics.arrays import Array, is_traced, take, xp

__all__ = ["JointNLL"]


@dataclass(frozen=True)
class JointNLL(Method):
    """A mixture of warped Gaussian processes and other candidates, from values and gradients at once.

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
    _candidates: ClassVar[Candidates] = CANDIDATES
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
        has_own_link = self.link is None
        scorer = Scorer.of(key, task, table, SCHEDULES[self.effort].edge_chains, has_own_link)
        is_testable = has_own_link & ~(table.is_clustered | task.blind_spots.thin | scorer.has_two_values)
        is_robust = self.robust & ~task.blind_spots.sweeps
        if task.memory is not None:  # or each update would get the same kicks, and they would add up
            key = jax.random.fold_in(key, len(task.y))
        parts = self._kernel, self._noise, self.effort
        context = Context(key, task, table, scorer, *parts, is_robust, is_testable, variant_names(self._candidates))
        stack = stack_of(context, self._candidates)
        leader, outcome = stack.leader, Outcome(stack)
        if not is_traced(leader) and not np.isfinite(leader.posterior.weights).all():
            raise InputError("The fit overflowed from every start. Check the outputs and gradients for wild values.")

        diagnostics = outcome.diagnostics()
        if has_own_link and not (task.loops.stopped and not leader.is_tested):
            return Learned(outcome.predictor(), diagnostics)
        ensemble = ensemble_of(context, leader)
        if self.link is not None:
            is_good = xp.asarray(diagnostics.verdicts) < BAD_RUN
            rows = xp.where(is_good, np.arange(len(is_good)), is_good.argmax())  # a good run stands in for each bad one
            good = replace(task, x=take(task.x, rows), y=take(task.y, rows))
            relinked = good.finish(ensemble.chart.map, ensemble.head, self.link)
            return Learned(relinked.predictor, diagnostics.without_errors())
        untested = LevelSet.of(ensemble.chart, ensemble.head, ensemble.unwarp, task.x)  # Ctrl-C came before the folds
        return Learned(untested, diagnostics.without_errors())

    @property
    def _screens_runs(self) -> bool:
        return bool(self.robust)
