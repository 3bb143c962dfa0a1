"""The default method."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from jnll.data.wild import wild_gradients
from jnll.errors import InputError
from jnll.methods.base import Learned, Method, Task, as_link
from jnll.methods.joint.bad_runs import bad_gradients
from jnll.methods.joint.inference import infer, random_keys
from jnll.methods.joint.outcome import Pass, as_learned, stand_out
from jnll.methods.joint.runs import unit_runs
from jnll.methods.joint.table import Table
from jnll.model.diagnostics import BAD_RUN
from jnll.model.links.base import Link
from jnll.numerics.loops import take
from jnll.numerics.rowwise import is_traced, namespace

__all__ = ["JointNLL"]

USELESS = 0.9  # gradients with this share of noise may only mislead the chains, so the values get a try alone


@dataclass(frozen=True)
class JointNLL(Method):
    """Sample warps, learned coordinates and a Gaussian process on them, from values and gradients at once.

    Nothing needs tuning. Gradients may be noisy, biased, partly NaN or absent.

    Attributes:
        link: a regression to fit afterwards, in place of the method's own link. The method's intervals
            and error estimate do not hold for it, so they then come from validation rows.
        robust: find bad runs and discount them. If False, every run is trusted.

    >>> import jnll
    >>> runs = jnll.problems.r0.sample(20)
    >>> lower, upper = jnll.fit(runs, method=JointNLL()).predict_interval(runs.x)
    >>> bool(np.all(lower < upper))
    True
    """

    link: Link | str | None = None
    robust: bool = True

    needs_gradients: ClassVar[bool] = False
    _needs_float64: ClassVar[bool] = True
    _takes_logs: ClassVar[bool] = True
    _takes_categories: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.link is not None:
            as_link(self.link)
        if not isinstance(self.robust, bool | np.bool_):
            raise InputError(f"robust must be True or False, not {self.robust!r}.")

    def learn(self, key: Any, task: Task) -> Learned:
        xp, keys = namespace(key, task.x, task.y, task.grad), task.loops.call(random_keys, key)
        table = Table.of(task, xp)
        judging, count = self.robust & ~task.blind_spots.sweeps, len(table.rows)

        def fitted(good_value: Any, good_gradient: Any, robust: Any) -> Pass:
            runs, lowest, width = unit_runs(table.x, table.y, table.grad, good_value, good_gradient, table.relevance)
            spare = (0, len(runs.varies) - table.x.shape[1])
            zeros = xp.append(xp.pad(table.zeros, spare), (task.scaling.zeros()[1] - lowest) / width)
            probes = xp.pad(table.indicators(table.probes), ((0, 0), spare))
            found = infer(keys, runs, zeros, probes, robust, table.clustered, task.loops)
            return Pass(found, runs, lowest, width, good_value, good_gradient)

        # Bad runs spoil the scales that the first pass starts from, so a second goes without them.
        tame = table.trusted if table.grad is None else ~(judging & wild_gradients(table.grad, table.trusted))
        first = fitted(table.trusted, tame, judging)
        bad_value, bad_gradient = first.found.doubted[:count], np.zeros(count, bool)
        if table.grad is not None:
            bad_gradient = judging & bad_gradients(first.runs, first.found.held_out.grad)[:count] & ~bad_value

        def without_them() -> Pass:
            second = fitted(table.trusted & ~bad_value, tame & ~bad_gradient, False)
            return task.loops.unless(bad_gradient.any() | stand_out(second, table.y, bad_value), second, lambda: first)

        last = task.loops.unless(~(bad_value | bad_gradient).any(), first, without_them)
        if not is_traced(last) and not np.isfinite(last.found.weights).all():
            raise InputError("The fit overflowed from every start. Check the outputs and gradients for wild values.")

        learned = as_learned(last, table, task)
        noise = learned.diagnostics.gradient_noise
        if noise is not None and not is_traced(noise) and noise > USELESS and not task.loops.stopped:
            alone = replace(self, link=None).learn(key, replace(task, grad=None))
            if not task.loops.stopped and alone.diagnostics.error < learned.diagnostics.error:
                learned = replace(alone, diagnostics=alone.diagnostics.replace(gradient_noise=noise))
        if self.link is None:
            return learned
        verdicts = learned.diagnostics.verdicts
        x, y = take((task.x, task.y), xp.where(verdicts < BAD_RUN, np.arange(len(verdicts)), verdicts.argmin()))
        relinked = replace(task, x=x, y=y).finish(learned.map, learned.head, self.link)
        return replace(relinked, diagnostics=learned.diagnostics.without_errors())

    @property
    def _screens_runs(self) -> bool:
        return bool(self.robust)
