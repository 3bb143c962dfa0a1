"""An attempt's process together with its floor, its ceiling and its second regime, as held-out runs judge the whole."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.data.tied_values import Plateaus
from jnll.gp.edges.classifier import Classified, Edge, classified
from jnll.gp.posterior import Posterior
from jnll.gp.runs import OutputRange, Runs, padded
from jnll.gp.two_regimes import Switch
from jnll.methods.joint.settings import Settings
from jnll.methods.joint.table import Table
from jnll.model.bounded import Limits
from jnll.nll.method import Task
from jnll.numerics.arrays import Array, take, xp

SWITCHES = np.array([[0, 0], [0, 1], [0, -1], [1, 0]], float)  # by the edge and by the envelope, the simplest first
EDGE_HANDICAP = 1.1  # an edge must cut the miss by this factor to be preferred
TRIM = 0.05  # a regime that is less likely lies outside the 90 % interval, and so must not move the prediction
LEAST_WIDTH = 1e-6


class Smooth(NamedTuple):
    """What the process predicts, in the task's units. At a run, that is for the run's own regime."""

    held_out: Array  # (rows,)
    at_probes: Array  # for the first regime
    variances: Array  # at the probes


class Assembled(NamedTuple):
    limits: tuple[Limits, Limits]  # of each regime, in the user's units
    switch: Switch
    edge: Edge | None
    held_out: Array  # (rows,) in the task's units, as all that follows
    other_side: Array  # (rows,) what each run would be predicted to give in the other regime
    miss: Array  # the mean absolute held-out residual; or at an edge its generalisation, the CRPS
    error: Array  # the root mean square to expect

    @property
    def has_two_regimes(self) -> Array:
        return (self.switch.by_edge != 0) | (self.switch.by_envelope != 0)


class _Sides(NamedTuple):
    classified: Classified
    gaps: Array  # by which the second regime lies above the first: at the runs, and then at the probes


@dataclass(frozen=True)
class Assembler:
    key: Array
    task: Task
    table: Table
    settings: Settings
    plateaus: Plateaus
    runs: Runs
    output_range: OutputRange
    posterior: Posterior
    folds: Array
    probes: Array
    edge_chains: int

    def __call__(self, smooth: Smooth) -> Assembled:
        limits = self._limits()
        first, second = (one.replace(ends=self.task.scaling.standard(one.ends)) for one in limits)
        has_regimes = self.settings.sides.any()
        found = self.task.loops.if_wanted(has_regimes | self.settings.is_censored, self._sides)
        rows = len(self.table.y)
        gaps: Array = np.zeros(rows + len(self.probes))
        of_edge = gaps
        if found is not None:
            gaps = found.gaps
            of_edge = xp.concatenate([found.classified.held_out[:rows], found.classified.at_probes])

        free = xp.concatenate([smooth.held_out - self.settings.sides * gaps[:rows], smooth.at_probes])
        low = first.clip(free)
        gaps = second.clip(free + gaps) - low
        own_miss = self._mean(self._sizes(low + padded(self.settings.sides, len(low)) * gaps))
        switches = Switch(SWITCHES[:, :1], SWITCHES[:, 1:], width=xp.maximum(own_miss, LEAST_WIDTH))
        chances = switches.chance(of_edge, gaps)
        of_either = (1 - chances[:, :rows]) * self._sizes(low) + chances[:, :rows] * self._sizes(low + gaps)
        misses = self._mean(of_either - (chances * (1 - chances) * xp.abs(gaps))[:, :rows])
        is_allowed = xp.stack(
            [~has_regimes & ~self._has_two_values, has_regimes, has_regimes, has_regimes | self.settings.is_censored]
        )
        best = xp.where(is_allowed, misses * EDGE_HANDICAP ** SWITCHES[:, 0], np.inf).argmin()

        switch = Switch(take(SWITCHES[:, 0], best), take(SWITCHES[:, 1], best), switches.width, xp.asarray(TRIM))
        chance = take(chances, best)
        deviation = xp.sqrt(smooth.variances)
        within = (first.clip(free[rows:] + deviation) - first.clip(free[rows:] - deviation)) / 2
        within = within * xp.where(has_regimes, 1, 1 - chance[rows:])
        between = (chance * (1 - chance) * gaps**2)[rows:]
        return Assembled(
            limits=limits,
            switch=switch,
            edge=None if found is None else found.classified.edge,
            held_out=(low + switch.share(chance) * gaps)[:rows],
            other_side=low[:rows] + ~self.settings.sides * gaps[:rows],
            miss=take(misses, best),
            error=xp.sqrt(xp.mean(within**2 + between)),
        )

    def _limits(self) -> tuple[Limits, Limits]:
        """Where runs are censored, the larger plateau is the second regime. Of two values, the other is the first."""
        plateaus, both = self.plateaus, np.ones(2, bool)
        usual = Limits(plateaus.ends, plateaus.is_plateau)
        is_censored = self.settings.is_censored
        larger, smaller = (both * take(plateaus.ends, end) for end in (plateaus.larger, 1 - plateaus.larger))
        return (
            Limits(xp.where(self._has_two_values, smaller, usual.ends), usual.apply),
            Limits(xp.where(is_censored, larger, usual.ends), usual.apply | is_censored),
        )

    @property
    def _has_two_values(self) -> Array:
        return self.settings.is_censored & (self.plateaus.holds.sum() == self.settings.has_value.sum())

    def _sizes(self, predicted: Array) -> Array:
        """Of the runs' residuals."""
        return xp.abs(predicted[: len(self.table.y)] - self.table.y)

    def _mean(self, misses: Array) -> Array:
        """A discounted run counts as it would if any run, wherever it lies, had the same chance of being one."""
        share_kept = xp.mean(self.settings.has_value, where=self.table.trusted)
        return xp.mean(misses * xp.where(self.settings.has_value, 1, share_kept), axis=-1, where=self.table.is_scored)

    def _sides(self) -> _Sides:
        loops, rows = self.task.loops, len(self.runs.y)
        sides = xp.where(
            self.settings.is_censored, take(self.plateaus.holds, self.plateaus.larger), self.settings.sides
        )
        labelled = self.runs._replace(
            has_value=padded(1.0 * self.settings.has_value, rows), sides=padded(1.0 * sides, rows), gradients=None
        )
        gaps = self.output_range.width * loops.call(_gaps, self.posterior, xp.vstack([self.runs.x, self.probes]))
        return _Sides(
            classified(self.key, labelled, self.folds, self.probes, self.edge_chains, loops),
            xp.concatenate([gaps[: len(self.table.y)], gaps[rows:]]),
        )


@jax.jit
def _gaps(posterior: Posterior, x: Array) -> Array:
    first, second = jax.lax.map(lambda side: jax.vmap(posterior.predicting(side).output)(x), jnp.arange(2.0))
    return second - first
