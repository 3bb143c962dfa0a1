"""The warped Gaussian process under one set of assumptions: sampled, conditioned and cross-validated.

It is a pure function, and can be traced. The model itself is in `jnll.gp`.
"""

from typing import NamedTuple

import jax
import numpy as np

from jnll.data.tied_values import rounding_step
from jnll.data.wild import wild_gradients
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.score import HeldOut
from jnll.gp import calibration
from jnll.gp.ensemble import ActiveCoordinate, ProcessEnsemble, Unwarp, WarpedCurve
from jnll.gp.hyperparameters import Prior, Switches
from jnll.gp.inference import CHAIN_COUNT, Inference, Inferred
from jnll.gp.posterior import Posterior
from jnll.gp.priors import size_of
from jnll.gp.runs import OutputRange, Runs, padded, padded_runs
from jnll.gp.schedule import schedule_for
from jnll.gp.start import expected_rates
from jnll.gp.state import ChainEnds
from jnll.gp.stated_noise import StatedNoise
from jnll.gp.validation import FOLDS
from jnll.gp.warps import WAVES, Warp
from jnll.model.chart import Chart
from jnll.model.maps import Chain, Linear
from jnll.model.wrapped import Circle
from jnll.numerics.arrays import Array, Flag, Scalar, take, xp
from jnll.numerics.precision import Precise, rounded


class Assumptions(NamedTuple):
    """What a process takes for granted. None of it changes a shape, so all processes share one compiled program."""

    is_seen: Array  # (rows,) the runs that it is fitted to
    has_gradient: Array  # (rows,) those whose gradients it trusts, if there are any
    sides: Array  # (rows,) each run's regime, from 0
    seeks_outliers: Flag  # among the runs that it sees
    noise_varies: bool = False
    scale_varies: bool = False  # between fidelities
    circle: Circle | None = None  # if the output is an angle, in the user's units
    offsets: Scalar = 0.0  # (rows,) the whole turns that unwrap that angle, in the task's units
    useless_gradient_noise: Array | None = None  # set to do without gradients: their noise, as it was found earlier

    @classmethod
    def first(cls, context: Context) -> "Assumptions":
        """One smooth function with even noise, and perhaps a few outliers."""
        data = context.data
        has_gradient = data.trusted
        if data.grad is not None:
            has_gradient = ~(context.is_robust & wild_gradients(data.grad, data.trusted))
        return cls(data.trusted, has_gradient, np.zeros(len(data.y), int), context.is_robust & ~context.has_two_values)

    @property
    def uses_gradients(self) -> bool:
        return self.useless_gradient_noise is None


class FittedProcess(NamedTuple):
    """A process, with what cross-validation has shown of it. Outputs are in the task's units."""

    assumptions: Assumptions  # with any outliers that it has found taken out of `is_seen`
    runs: Runs
    output_range: OutputRange
    inferred: Inferred
    posterior: Posterior
    scales: calibration.Scales
    predictor: ProcessEnsemble  # of the first regime
    held_out: HeldOut  # given each run's regime
    at_probes: tuple[Array, Array]  # the predictions there, and their mean square errors
    is_tested: bool  # False if Ctrl-C came before the runs were held out

    @property
    def metric(self) -> Array:
        """`(n,)` weights of unit length, by how much each padded input matters."""
        return xp.sqrt(self.inferred.weights @ self.inferred.draws.metric**2)

    @property
    def noise_variance(self) -> Array:
        """Of the values, on average over the runs, and beyond any that was stated."""
        return self.output_range.width**2 * self.inferred.weights @ self.inferred.draws.value_noise

    @property
    def gradient_noise(self) -> Array | None:
        """As a share of their root mean square."""
        variances = self.inferred.draws.gradient_noise
        if variances is None or not self.assumptions.uses_gradients:
            return self.assumptions.useless_gradient_noise
        return xp.sqrt(self.inferred.weights @ variances)


def fit_process(context: Context, assumptions: Assumptions, earlier: ChainEnds | None = None) -> FittedProcess:
    """Sample the hyperparameters and the outliers, carrying on from any earlier chains, and hold the folds out."""
    data = context.data
    runs, output_range = _runs_of(context, assumptions)
    rows, priors = len(runs.y), _priors(context, assumptions, runs, output_range)
    schedule, was_good = schedule_for(runs, context.effort), None
    if earlier is not None and earlier.positions.shape[1] == size_of(priors.distributions(runs)):
        assert context.task.memory is not None
        was_outlier = np.isin(data.given_y, context.task.memory.outliers) & assumptions.seeks_outliers
        schedule, was_good = schedule.resumed(), 1 - padded(1.0 * was_outlier, rows)

    gradients = runs.gradients if assumptions.uses_gradients else jax.tree.map(np.zeros_like, runs.gradients)
    inferred = Inference(
        priors=priors,
        runs=runs._replace(gradients=gradients),
        folds=padded(data.folds.labels(FOLDS), rows),
        leaves_with_fold=padded(data.folds.needs_whole_fold, rows),
        probes=_probes(context, runs),
        schedule=schedule,
        is_robust=assumptions.seeks_outliers,
        loops=context.task.loops,
    ).run(context.key, earlier, was_good)
    is_seen = assumptions.is_seen & ~inferred.is_outlier[: len(data.y)]
    assumptions = assumptions._replace(is_seen=is_seen, seeks_outliers=False)
    return calibrated(context, assumptions, runs.keeping(~inferred.is_outlier), output_range, inferred)


def calibrated(
    context: Context, assumptions: Assumptions, runs: Runs, output_range: OutputRange, inferred: Inferred
) -> FittedProcess:
    """The process of these draws, with intervals that are scaled to its held-out residuals."""
    task, data, rows = context.task, context.data, len(context.data.y)
    reached = OutputRange.of(data.y + assumptions.offsets, assumptions.is_seen | data.on_plateaus)  # a floor counts too
    span = output_range.to_unit(xp.stack([reached.lowest, reached.lowest + reached.width]))
    posterior = calibration.posterior_of(inferred, runs, context.covers_the_box & (not task.loops.stopped), span)

    # Runs that tie on a floor are met exactly or not at all, and so say nothing of the errors' scale.
    is_counted = runs.is_finest * padded(~data.on_plateaus, len(runs.y))
    is_counted = xp.where(is_counted.any(), is_counted, runs.is_finest)
    scales = calibration.scales_of(inferred, runs, posterior, is_counted, data.folds.is_clustered)
    stated = StatedNoise.fitted(runs.x, runs.known_variance, runs.has_value)
    unseen_variance = task.blind_spots.variance(task.scaling.inverse(data.probes))
    at_probes, variances = calibration.at_probes(inferred, posterior, scales.of_folds, unseen_variance)
    variances = output_range.width**2 * (variances + stated.variance(_probes(context, runs)))

    predicted = calibration.held_out_values(inferred, runs, posterior)[:rows]
    warped, derivative = posterior.warp.with_derivative(predicted)
    unwarp = Unwarp(posterior.warp, output_range.lowest - assumptions.offsets, output_range.width)
    held_out = HeldOut(
        prediction=output_range.from_unit(predicted) - assumptions.offsets,
        scale=output_range.width * scales.of_runs[:rows],
        curve=WarpedCurve(warped, scales.of_runs[:rows] * derivative, unwarp, reach=None),
        gain=scales.gain,
    )
    predictor = ProcessEnsemble(
        chart=Chart(task.scaling, Chain(likeliest_map(posterior, task.x.shape[1]))),
        head=ActiveCoordinate(data.indicators, Precise.of(posterior)),
        unwarp=Unwarp(posterior.warp, *output_range),
        calibration=scales.of_intervals,
        unseen=task.blind_spots,
        stated=stated,
    )
    return FittedProcess(
        assumptions=assumptions,
        runs=runs,
        output_range=output_range,
        inferred=inferred,
        posterior=posterior,
        scales=scales,
        predictor=predictor,
        held_out=held_out,
        at_probes=(output_range.from_unit(at_probes), variances),
        is_tested=not task.loops.stopped,
    )


def likeliest_map(posterior: Posterior, n: int) -> tuple[Warp, Linear]:
    """The likeliest draw's warp of the first n inputs, and a rotation whose first axes span its learned directions."""
    draw = take(posterior.draws, 0)
    directions = draw.process.kernel.directions(n)
    longest_first = take(directions.T, xp.argsort(-xp.linalg.norm(directions, axis=0))).T
    rotation = xp.linalg.qr(xp.column_stack([longest_first, np.eye(n)]))[0].T
    return draw.input_warp.of_variables(slice(n)), Linear(rotation)


def known_variance(context: Context, assumptions: Assumptions, stated_variance: Array) -> Array:
    """Of each value: the stated variance, or that of a uniform rounding error if it is more."""
    return xp.maximum(stated_variance, rounding_step(context.data.y, assumptions.is_seen) ** 2 / 12)


def _runs_of(context: Context, assumptions: Assumptions) -> tuple[Runs, OutputRange]:
    """The runs as the sampler takes them, with the outputs that it sees in [0, 1]; and the range of those."""
    data, is_seen = context.data, assumptions.is_seen
    y = data.y + assumptions.offsets
    output_range = OutputRange.of(y, is_seen)
    grad = None if data.grad is None else data.grad / output_range.width
    runs = padded_runs(data.x, output_range.to_unit(y), grad, is_seen, assumptions.has_gradient, data.relevance)
    variance = is_seen * known_variance(context, assumptions, data.stated_variance) / output_range.width**2
    runs = runs._replace(
        known_variance=padded(rounded(variance), len(runs.y)),
        repeat_variance=rounded(data.repeat_variance / output_range.width**2),
        sides=padded(1.0 * assumptions.sides, len(runs.y)),
    )
    fidelities = data.indicators.of_fidelities(context.task.space)
    return runs if fidelities is None else runs.over_levels(fidelities), output_range


def _priors(context: Context, assumptions: Assumptions, runs: Runs, output_range: OutputRange) -> Prior:
    """One for each chain, stacked."""
    output_zero = output_range.to_unit(context.task.scaling.standard(xp.zeros(())))
    rates = expected_rates(runs, xp.append(padded(context.data.zeros, runs.x.shape[1]), output_zero))

    # A warp of the output would pull exact ties apart from the rest without limit, and learn a few steps one by one.
    step = rounding_step(context.data.y, assumptions.is_seen)
    has_few_steps = output_range.width < 2 * WAVES * step
    has_ties = xp.where(step > 0, has_few_steps, xp.any(context.data.on_plateaus & assumptions.is_seen))
    switches = Switches(~has_ties, assumptions.noise_varies, assumptions.scale_varies)
    return Prior(context.kernel, context.noise, rates, jax.tree.map(lambda on: on * np.ones(CHAIN_COUNT), switches))


def _probes(context: Context, runs: Runs) -> Array:
    return padded(context.data.indicators(context.data.probes), runs.x.shape[1])
