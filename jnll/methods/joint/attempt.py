"""One attempt at a fit, under one set of assumptions."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from jnll.data.tied_values import Plateaus, rounding_step
from jnll.gp import calibration
from jnll.gp.all_rows import Rows, on_all_rows
from jnll.gp.hyperparameters import Prior, Switches
from jnll.gp.inference import CHAIN_COUNT, Inference, Inferred
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.noise import Noise
from jnll.gp.posterior import Posterior
from jnll.gp.runs import MID_RANGE, OutputRange, Runs, padded, padded_runs
from jnll.gp.schedule import schedule_for
from jnll.gp.start import expected_rates
from jnll.gp.stated_noise import StatedNoise
from jnll.gp.validation import folds_of
from jnll.methods.joint.assembled import Assembled, Assembler, Smooth
from jnll.methods.joint.settings import Settings
from jnll.methods.joint.table import Table
from jnll.nll.method import Task
from jnll.numerics.arrays import Array, xp
from jnll.numerics.precision import rounded

FEWEST_OFF_PLATEAUS = 5  # runs, for a process to be fitted to them alone


class Attempt(NamedTuple):
    settings: Settings
    runs: Runs
    output_range: OutputRange
    plateaus: Plateaus  # in the user's units
    rounding_step: Array  # in the task's, as all that follows
    inferred: Inferred
    posterior: Posterior
    scales: calibration.Scales
    stated: StatedNoise
    assembled: Assembled
    is_tested: Array  # False if Ctrl-C came before the runs were held out

    @property
    def gradient_noise(self) -> Array | None:
        """As a share of their root mean square."""
        variances = self.inferred.draws.gradient_noise
        if variances is None:
            return None
        own = xp.sqrt(self.inferred.weights @ variances)
        return xp.where(self.settings.uses_gradients, own, self.settings.known_gradient_noise)


@dataclass(frozen=True, eq=False)
class Attempter:
    """All that the attempts at one fit share."""

    key: Array
    task: Task
    table: Table
    kernel: type[KernelHyperparameters]
    noise: type[Noise]
    effort: str

    def __call__(self, settings: Settings) -> Attempt:
        task, table = self.task, self.table
        plateaus = Plateaus.of(table.given_y, settings.has_value, table.is_distinct).only_if(~task.blind_spots.thin)
        off_plateaus = settings.has_value & ~plateaus.holds.any(axis=0)
        is_censored = settings.is_censored & (off_plateaus.sum() >= FEWEST_OFF_PLATEAUS)
        is_seen = xp.where(is_censored, off_plateaus, settings.has_value)
        step = rounding_step(table.y, settings.has_value) * xp.logical_not(settings.is_plain)

        output_range = OutputRange.of(table.y, is_seen)
        runs = self._runs(output_range, settings, step, is_seen, settings.has_gradient)
        seen = self._runs(output_range, settings, step, is_seen, settings.has_gradient & settings.uses_gradients)

        # A warp would pull exact ties apart from the rest without limit, unless they have a variance of their own.
        has_exact_ties = plateaus.is_plateau.any() & ~is_censored & (step == 0)
        inferred = Inference(
            priors=self._priors(runs, output_range, settings, has_exact_ties),
            runs=seen,
            groups=self._groups(runs),
            probes=self._probes(runs),
            schedule=schedule_for(runs, self.effort),
            is_robust=settings.seeks_outliers,
            is_clustered=table.is_clustered,
            loops=task.loops,
        ).run(self.key)
        return self._judged(settings, runs, output_range, plateaus, step, inferred)

    def on_all_rows(self, attempt: Attempt) -> Attempt:
        """Conditioned on the task's good rows that the table has no room for, too."""
        task, runs, output_range, plateaus = self.task, attempt.runs, attempt.output_range, attempt.plateaus
        is_on_plateau = xp.any(plateaus.is_plateau[:, None] & (task.given_y == plateaus.ends[:, None]), axis=0)
        has_value = task.trusted & ~(attempt.settings.is_censored & is_on_plateau)
        stated_variance = 0 * task.y if task.noise is None else task.noise**2
        rows = Rows(
            x=padded(self.table.indicators(task.x), runs.x.shape[1]),
            y=xp.where(has_value, output_range.to_unit(task.y), MID_RANGE),
            has_value=1.0 * has_value,
            known_variance=xp.maximum(stated_variance, attempt.rounding_step**2 / 12) / output_range.width**2,
        )
        inferred = on_all_rows(attempt.inferred, runs, rows, task.loops)
        if task.loops.stopped:
            return attempt
        return self._judged(attempt.settings, runs, output_range, plateaus, attempt.rounding_step, inferred)

    def _judged(
        self,
        settings: Settings,
        runs: Runs,
        output_range: OutputRange,
        plateaus: Plateaus,
        step: Array,
        inferred: Inferred,
    ) -> Attempt:
        """By its held-out runs."""
        task, table, probes = self.task, self.table, self._probes(runs)
        is_untested = table.is_clustered | task.blind_spots.thin | task.loops.stopped
        span = output_range.to_unit(task.scaling.standard(plateaus.ends))
        posterior = calibration.posterior_of(inferred, runs, ~is_untested, span)
        scales = calibration.scales_of(inferred, runs, posterior, table.is_clustered)
        stated = StatedNoise.fitted(runs.x, runs.known_variance, runs.has_value)
        unseen_variance = task.blind_spots.variance(task.scaling.inverse(table.probes))
        at_probes, variances = calibration.at_probes(inferred, posterior, scales.of_folds, unseen_variance)
        smooth = Smooth(
            held_out=output_range.from_unit(calibration.held_out_values(inferred, runs, posterior))[: len(table.y)],
            at_probes=output_range.from_unit(at_probes),
            variances=output_range.width**2 * (variances + stated.variance(probes)),
        )
        folds = folds_of(runs, self._groups(runs), table.is_clustered)
        edge_chains = schedule_for(runs, self.effort).edge_chains
        assembler = Assembler(
            self.key, task, table, settings, plateaus, runs, output_range, posterior, folds, probes, edge_chains
        )
        assembled = assembler(smooth)
        is_tested = np.array(not task.loops.stopped)
        return Attempt(
            settings, runs, output_range, plateaus, step, inferred, posterior, scales, stated, assembled, is_tested
        )

    def _groups(self, runs: Runs) -> Array:
        return xp.concatenate([self.table.groups, np.arange(len(self.table.y), len(runs.y))])

    def _probes(self, runs: Runs) -> Array:
        return padded(self.table.indicators(self.table.probes), runs.x.shape[1])

    def _runs(
        self, output_range: OutputRange, settings: Settings, step: Array, has_value: Array, has_gradient: Array
    ) -> Runs:
        table = self.table
        grad = None if table.grad is None else table.grad / output_range.width
        runs = padded_runs(table.x, output_range.to_unit(table.y), grad, has_value, has_gradient, table.relevance)
        known_variance = xp.maximum(table.stated_variance, step**2 / 12)  # that of a uniform rounding error
        return runs._replace(
            known_variance=padded(rounded(has_value * known_variance / output_range.width**2), len(runs.y)),
            repeat_variance=rounded(table.repeat_variance / output_range.width**2),
            sides=padded(1.0 * settings.sides, len(runs.y)),
        )

    def _priors(self, runs: Runs, output_range: OutputRange, settings: Settings, has_exact_ties: Array) -> Prior:
        """One for each chain."""
        output_zero = output_range.to_unit(self.task.scaling.standard(xp.zeros(())))
        rates = expected_rates(runs, xp.append(padded(self.table.zeros, runs.x.shape[1]), output_zero))
        is_warped = xp.logical_not(settings.is_plain)
        switches = Switches(is_warped, is_warped & ~has_exact_ties, xp.asarray(settings.noise_varies))
        return Prior(self.kernel, self.noise, rates, jax.tree.map(lambda on: on * np.ones(CHAIN_COUNT), switches))
