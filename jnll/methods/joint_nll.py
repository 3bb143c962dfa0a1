"""The default method."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np

from jnll.data.blind_spots import are_clustered
from jnll.data.wild import wild_gradients
from jnll.errors import InputError
from jnll.methods.base import Learned, Method, Task, as_link
from jnll.methods.joint import outcome
from jnll.methods.joint.bad_runs import bad_gradients
from jnll.methods.joint.held_out import FOLDS
from jnll.methods.joint.inference import Inferred, infer, random_keys
from jnll.methods.joint.probes import probes_like
from jnll.methods.joint.runs import Runs, chosen_rows, unit_runs
from jnll.model.diagnostics import BAD_GRADIENT, BAD_RUN, Diagnostics
from jnll.model.heads import Consensus
from jnll.model.links.base import Link
from jnll.model.links.unwarp import Unwarp
from jnll.model.spread import PosteriorSpread
from jnll.numerics.loops import take
from jnll.numerics.precision import Precise
from jnll.numerics.rowwise import is_traced, namespace

__all__ = ["JointNLL"]


class _Pass(NamedTuple):
    found: Inferred
    runs: Runs
    lowest: Any
    width: Any
    good_value: Any
    good_gradient: Any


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

    def __post_init__(self) -> None:
        if self.link is not None:
            as_link(self.link)
        if not isinstance(self.robust, bool | np.bool_):
            raise InputError(f"robust must be True or False, not {self.robust!r}.")

    def learn(self, key: Any, task: Task) -> Learned:
        xp, loops, blind = namespace(key, task.x, task.y, task.grad), task.loops, task.blind_spots
        rows, keys = chosen_rows(len(task.y), task.grad), loops.call(random_keys, key)
        x, y, grad, trusted = jax.tree.map(
            lambda array: xp.asarray(array)[rows], (task.x, task.y, task.grad, task.trusted)
        )
        clustered, judging = are_clustered(x), self.robust & ~blind.sweeps
        probes = probes_like(x, clustered)

        def fitted(good_value: Any, good_gradient: Any, robust: Any) -> _Pass:
            runs, lowest, width = unit_runs(x, y, grad, good_value, good_gradient)
            input_zeros, output_zero = task.scaling.zeros()
            spare = (0, len(runs.varies) - x.shape[1])
            zeros = xp.append(xp.pad(input_zeros, spare), (output_zero - lowest) / width)
            return _Pass(
                infer(keys, runs, zeros, xp.pad(probes, ((0, 0), spare)), robust, clustered, loops),
                runs,
                lowest,
                width,
                good_value,
                good_gradient,
            )

        # Bad runs spoil the scales that the first pass starts from, so a second goes without them.
        tame = trusted if grad is None else ~(judging & wild_gradients(grad, trusted))
        first = fitted(trusted, tame, judging)
        bad_value = bad_gradient = first.found.doubted[: len(y)]
        if grad is not None:
            bad_gradient = (
                judging & bad_gradients(first.runs.grad, first.found.held_out.grad, first.runs.has_gradient)[: len(y)]
            )
        clean = ~(bad_value | bad_gradient).any()
        last = loops.unless(clean, first, lambda: fitted(trusted & ~bad_value, tame & ~bad_gradient, False))
        if not is_traced(last) and not np.isfinite(last.found.weights).all():
            raise InputError("The fit overflowed from every start. Check the outputs and gradients for wild values.")

        learned = _learned(last, task, rows, probes, clustered)
        if self.link is None:
            return learned
        x, y = take(
            (task.x, task.y),
            xp.where(
                learned.diagnostics.verdicts < BAD_RUN, np.arange(len(task.y)), learned.diagnostics.verdicts.argmin()
            ),
        )
        relinked = replace(task, x=x, y=y).finish(learned.map, learned.head, self.link)
        return replace(relinked, diagnostics=learned.diagnostics.without_errors())

    @property
    def _screens_runs(self) -> bool:
        return bool(self.robust)


def _learned(last: _Pass, task: Task, rows: Any, probes: Any, clustered: Any) -> Learned:
    found, runs, lowest, width = last[:4]
    xp, count, stopped = namespace(last), len(rows), task.loops.stopped
    posterior = outcome.posterior_of(found, runs, may_give_up=~(clustered | task.blind_spots.thin | stopped))
    map, predicted = outcome.map_of(posterior, task.x.shape[1]), outcome.held_out_values(found, runs, posterior)[:count]
    scale = outcome.calibrated(found, runs, posterior, clustered)
    unseen = task.blind_spots.variance(task.scaling.inverse(probes))
    verdicts = xp.where(last.good_value, BAD_GRADIENT * ~last.good_gradient, BAD_RUN)
    noise, in_order = jax.tree.map(lambda leaf: xp.sqrt(found.weights @ leaf), found.draws[-2:]), xp.argsort(rows)
    diagnostics = Diagnostics(
        error=width * outcome.expected_error(found, posterior, scale, unseen),
        error_source=f"leave-one-out, with the hyperparameters refitted in {FOLDS} folds",
        held_out=xp.column_stack([take(task.y, rows), lowest + width * predicted])[in_order],
        held_out_rows=xp.asarray(rows)[in_order],
        held_out_coordinates=posterior.warp.forward(predicted)[in_order],
        held_out_sensitivity=None if runs.grad is None else outcome.held_out_sensitivity(found, runs, map),
        value_noise=width * noise[0],
        gradient_noise=noise[1],
        verdicts=(
            BAD_RUN * ~task.trusted
            + xp.bincount(
                rows, 1.0 * verdicts * take(task.trusted, rows), **{"minlength" if xp is np else "length": len(task.y)}
            )
        ).astype(np.int8),
        clustered=xp.asarray(clustered),
        interrupted=stopped,
    )
    parts = map, Consensus(Precise.of(posterior)), Unwarp(posterior.warp, lowest, width)
    if stopped:
        return Learned(*parts, diagnostics.without_errors())
    return Learned(*parts, diagnostics, PosteriorSpread(scale, task.blind_spots))
