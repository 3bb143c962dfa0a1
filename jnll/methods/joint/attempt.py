"""One attempt at a fit, with some runs or gradients set aside."""

from dataclasses import dataclass
from typing import NamedTuple

from jnll.gp import calibration
from jnll.gp.hyperparameters import Prior
from jnll.gp.inference import Inference, Inferred
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.noise import Noise
from jnll.gp.posterior import Posterior
from jnll.gp.runs import OutputRange, Runs, padded, padded_runs
from jnll.gp.schedule import schedule_for
from jnll.gp.start import expected_rates
from jnll.methods.joint.table import Table
from jnll.nll.method import Task
from jnll.numerics.arrays import Array, Flag, Scalar, xp


class Settings(NamedTuple):
    """They change no shape, so all attempts share one compiled program."""

    has_value: Array  # (rows,) of the table
    has_gradient: Array  # (rows,)
    seeks_outliers: Flag
    uses_gradients: Flag = True
    known_gradient_noise: Scalar = 0.0  # what an earlier attempt found, for one that does without them


class Attempt(NamedTuple):
    settings: Settings
    runs: Runs
    output_range: OutputRange
    inferred: Inferred
    posterior: Posterior
    calibration: Array  # of the intervals
    error: Array  # the root mean square to expect, in the task's units

    @property
    def gradient_noise(self) -> Array | None:
        """As a share of their root mean square."""
        variances = self.inferred.draws.gradient_noise
        if variances is None:
            return None
        own = xp.sqrt(self.inferred.weights @ variances)
        return xp.where(self.settings.uses_gradients, own, self.settings.known_gradient_noise)


@dataclass(frozen=True)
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
        output_range = OutputRange.of(table.y, settings.has_value)
        runs = self._runs(output_range, settings.has_value, settings.has_gradient)
        seen = self._runs(output_range, settings.has_value, settings.has_gradient & settings.uses_gradients)
        n = runs.x.shape[1]

        output_zero = output_range.to_unit(task.scaling.standard(xp.zeros(())))
        rates = expected_rates(runs, xp.append(padded(table.zeros, n), output_zero))
        inferred = Inference(
            priors=Prior(self.kernel, self.noise, rates),
            runs=seen,
            probes=padded(table.indicators(table.probes), n),
            schedule=schedule_for(runs, self.effort),
            is_robust=settings.seeks_outliers,
            is_clustered=table.is_clustered,
            loops=task.loops,
        ).run(self.key)

        is_untested = table.is_clustered | task.blind_spots.thin | task.loops.stopped
        posterior = calibration.posterior_of(inferred, runs, may_give_up=~is_untested)
        scales = calibration.scales_of(inferred, runs, posterior, table.is_clustered)
        unseen_variance = task.blind_spots.variance(task.scaling.inverse(table.probes))
        error = output_range.width * calibration.expected_error(inferred, posterior, scales.of_folds, unseen_variance)
        return Attempt(settings, runs, output_range, inferred, posterior, scales.of_intervals, error)

    def _runs(self, output_range: OutputRange, has_value: Array, has_gradient: Array) -> Runs:
        table = self.table
        grad = None if table.grad is None else table.grad / output_range.width
        return padded_runs(table.x, output_range.to_unit(table.y), grad, has_value, has_gradient, table.relevance)
