"""The default method."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeGuard

import jax
import numpy as np

from jnll.errors import InputError
from jnll.fitting.numbers.candidates import RIVALS, VARIANTS
from jnll.fitting.numbers.candidates.base import Rival, Variant
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.core import core
from jnll.fitting.numbers.data import ProcessData
from jnll.fitting.numbers.process import FittedProcess
from jnll.fitting.numbers.search import search
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.kernels.default import DefaultKernel
from jnll.gp.noise import Noise, VaryingNoise
from jnll.gp.schedule import SCHEDULES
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
    _variants: ClassVar[dict[str, Variant]] = VARIANTS
    _rivals: ClassVar[dict[str, Rival]] = RIVALS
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
        if task.memory is not None:  # or each update would get the same kicks, and they would add up
            key = jax.random.fold_in(key, len(task.y))
        settings = self._kernel, self._noise, self.effort, bool(self.robust), self.link is None
        context = Context(key, task, ProcessData.of(task), *settings)
        process, learned = core(context) if task.is_pure else search(context, self._variants, self._rivals)
        if not is_traced(process) and not np.isfinite(process.posterior.weights).all():
            raise InputError("The fit overflowed from every start. Check the outputs and gradients for wild values.")
        return learned if self.link is None and process.is_tested else self._as_level_set(task, process, learned)

    def _as_level_set(self, task: Task, process: FittedProcess, learned: Learned) -> Learned:
        """The process in the paper's form, `link(head(map(x)))`, and without its intervals.

        That is what is left if the user wants another regression from the process to the output, or after Ctrl-C.
        """
        ensemble, diagnostics = process.predictor, learned.diagnostics.without_errors()
        if self.link is None:
            return Learned(LevelSet.of(ensemble.chart, ensemble.head, ensemble.unwarp, task.x), diagnostics)
        is_good = xp.asarray(diagnostics.verdicts) < BAD_RUN
        rows = xp.where(is_good, np.arange(len(is_good)), is_good.argmax())  # a good run stands in for each bad one
        good = replace(task, x=take(task.x, rows), y=take(task.y, rows))
        return Learned(good.finish(ensemble.chart.map, ensemble.head, self.link).predictor, diagnostics)

    @property
    def _screens_runs(self) -> bool:
        return bool(self.robust)


def is_default(method: Method) -> TypeGuard[JointNLL]:
    """Whether it is the default method with its own link, which curves, fields and cheap runs need."""
    return isinstance(method, JointNLL) and method.link is None
