"""How far to believe the posterior's own uncertainty, as the held-out runs show."""

from typing import NamedTuple

import numpy as np

from jnll.gp import validation
from jnll.gp.conditioning import Predicted, needs_iteration
from jnll.gp.inference import Inferred
from jnll.gp.posterior import Posterior
from jnll.gp.reach import INPUT_MARGIN, OUTPUT_MARGIN, Reach, relative_error
from jnll.gp.runs import Runs
from jnll.numerics.arrays import Array, Flag, take, xp

LEAST_DEVIATION = 1e-9  # of outputs that span 0 to 1


class Scales(NamedTuple):
    """Of Student's t, in the posterior's standard deviations."""

    of_folds: Array
    of_intervals: Array
    of_runs: Array  # (rows,) of each held-out residual, where the runs' outputs span 0 to 1
    gain: Array  # the share of a fold's error that is left to all draws on all runs


def posterior_of(inferred: Inferred, runs: Runs, may_give_up: Flag, span: Array) -> Posterior:
    """If it may, it falls back on the mean as far as the held-out runs say that it should.

    `span (2,)` has the least and the most that any run gave, whether the process has seen that run or not.
    """
    draws = inferred.draws.draw
    assert draws.reach is not None
    trust = validation.chance_of_beating_mean(runs.y, inferred.held_out.value, runs.has_value)
    error = relative_error(runs.y, inferred.held_out.value, runs.is_finest)
    deviation = xp.sqrt(runs.mean((runs.y - runs.mean(runs.y)) ** 2)) + LEAST_DEVIATION
    draws = draws.replace(reach=draws.reach.replace(margin=draws.reach.margin * INPUT_MARGIN / error))
    posterior = Posterior(
        runs=runs.x,
        draws=draws,
        weights=inferred.weights,
        warp=take(draws.output_warp, 0),
        trust=xp.where(may_give_up, trust, 1.0),
        mean=runs.mean(runs.y),
    )
    doubt = xp.clip(_doubt_beyond(inferred, posterior, span, deviation), error, 1)
    size = xp.where(may_give_up, deviation, span[1] - span[0])  # runs that test only a part say little of the range
    return posterior.replace(reach=Reach(span[0], span[1], size * OUTPUT_MARGIN / doubt))


def _doubt_beyond(inferred: Inferred, posterior: Posterior, span: Array, deviation: Array) -> Array:
    """The relative error that the posterior expects at the probes whose outputs it puts beyond those of the runs."""
    values, variances = at_probes(inferred, posterior, np.ones(()), np.zeros(()))
    excess = xp.abs(values - xp.clip(values, span[0], span[1]))
    is_beyond = excess > 0
    return is_beyond @ xp.sqrt(variances) / (is_beyond @ (excess + deviation) + deviation)


def held_out_values(inferred: Inferred, runs: Runs, posterior: Posterior) -> Array:
    """The fallback on the mean goes without the run, too."""
    count = runs.has_value.sum()
    mean_of_others = (count * posterior.mean - runs.has_value * runs.y) / (count - runs.has_value)
    return mean_of_others + posterior.trust * (posterior.held(inferred.held_out.value) - mean_of_others)


def scales_of(inferred: Inferred, runs: Runs, posterior: Posterior, is_counted: Array, is_clustered: Flag) -> Scales:
    """A fold's prediction is one more draw, so its distance from the others counts as spread between draws.

    Where runs cluster, that would hide how little they say of the space between, so each fold answers for itself.
    The runs of a slab then err together, so the scale rests on as few tests as there are folds, and is raised for that.
    With several fidelities, only a fold hides the cheap runs at a fine run's inputs, so the folds alone set the scale.
    """
    left_out = inferred.draws.left_out
    true = posterior.warp.forward(runs.y)
    by_fold, derivative = posterior.warp.with_derivative(held_out_values(inferred, runs, posterior))
    own_variance = (inferred.held_out.deviation * derivative) ** 2
    variance = xp.where(is_clustered, own_variance, variance_about(by_fold, left_out, posterior))
    has_levels = runs.fidelities is not None
    if has_levels:
        variance = xp.maximum(variance, own_variance)
    of_folds = validation.likeliest_scale((true - by_fold) / xp.sqrt(variance), is_counted)
    of_runs = of_folds * xp.sqrt(variance) / derivative

    by_all_draws = posterior.warp.forward(posterior.combined(left_out.value))
    deviation = xp.sqrt(variance_about(by_all_draws, left_out, posterior))
    error = relative_error(runs.y, inferred.held_out.value, runs.is_finest) if runs.gradients is None else np.ones(())
    largest = validation.leak(runs.varies.sum(), error) * validation.likeliest_scale(
        (true - by_all_draws) / deviation, is_counted
    )
    weight = validation.weight_of_folds(error) * (runs.gradients is None)
    compromise = of_folds**weight * xp.minimum(of_folds, largest) ** (1 - weight)
    of_intervals = xp.where(is_clustered | needs_iteration(runs) | has_levels, of_folds, compromise)
    gain = xp.exp(runs.mean(xp.log(of_intervals * deviation / (of_folds * xp.sqrt(variance)))))
    caution = xp.exp(is_clustered * validation.log_scale_error(validation.FOLDS))
    if has_levels:  # a few fine runs cannot show that the posterior is too wide
        doubt = xp.exp(validation.log_scale_error(is_counted.sum()))
        of_intervals = xp.clip(validation.NORMAL_SCALE * doubt, doubt * of_folds, doubt**3 * of_folds)
    return Scales(of_folds, caution * of_intervals, of_runs, xp.minimum(gain, 1))


def at_probes(inferred: Inferred, posterior: Posterior, scale: Array, unseen_variance: Array) -> tuple[Array, Array]:
    """The predictions there, and the mean square residuals that the calibrated posterior expects of them."""
    draws = inferred.draws.at_probes
    values = posterior.combined(draws.value)
    predicted = posterior.warp.forward(values)
    variance = (scale / validation.NORMAL_SCALE) ** 2 * variance_about(predicted, draws, posterior)
    deviation = xp.sqrt(variance + unseen_variance)
    low, high = posterior.held(posterior.warp.inverse(xp.stack([predicted - deviation, predicted + deviation])))
    return values, ((high - low) / 2) ** 2


def variance_about(centre: Array, draws: Predicted, posterior: Posterior) -> Array:
    """Of the active coordinate: within the draws, between them, and in falling back on the mean."""
    coordinates, derivatives = posterior.warp.with_derivative(draws.value)
    variance = posterior.weights @ ((draws.deviation * derivatives) ** 2 + (coordinates - centre) ** 2)
    return posterior.trust * variance + (1 - posterior.trust)
