"""Variants of the process without the runs and the gradients that the others do not predict."""

import numpy as np

from jnll.data.repeats import squared_distances
from jnll.fitting.numbers.candidates.base import Fit, absolute_residuals, best_of
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import Assumptions, FittedProcess
from jnll.fitting.numbers.record import SURELY_BAD
from jnll.gp.likelihood import Residuals
from jnll.gp.outliers import log_odds_of_outlier, outlying_gradients
from jnll.gp.posterior import consensus
from jnll.gp.runs import padded, padded_runs
from jnll.numerics.arrays import Array


def without_outliers(context: Context, fits: list[Fit]) -> Assumptions | None:
    """Outliers spoil the scales that a process starts from, so this one starts without those that still stand out."""
    best, rows = best_of(fits), len(context.data.y)
    process, before = best.process, best.process.assumptions
    was_outlier = process.inferred.is_outlier[:rows]
    has_bad_gradient = _has_outlying_gradient(context, process) & context.is_robust & before.has_gradient.all()
    if not (was_outlier.any() or has_bad_gradient.any()):
        return None
    is_cleared = ~_stands_out(process)[:rows] | _is_confirmed(context, process.held_out.prediction)
    is_seen = (before.is_seen | (was_outlier & is_cleared)) & ~best.ties.is_code
    if not context.data.vary(is_seen):
        return None
    return before._replace(is_seen=is_seen, has_gradient=before.has_gradient & ~has_bad_gradient)


def rejudged_gradients(context: Context, fits: list[Fit]) -> Assumptions | None:
    """A wrong gradient spoils its neighbours' prediction and hides other wrong ones, so all are judged without it."""
    before = fits[-1].process.assumptions
    if before.has_gradient[before.is_seen].all():
        return None
    has_gradient = np.where(before.is_seen, ~_has_outlying_gradient(context, fits[-1].process), before.has_gradient)
    return None if np.array_equal(has_gradient, before.has_gradient) else before._replace(has_gradient=has_gradient)


def plausible_runs(context: Context, fit: Fit) -> Array:
    """`(rows,)` the runs that it has seen, and others that are neither tied nor absurdly far from its prediction."""
    squares = absolute_residuals(context, fit) ** 2
    is_near = squares < SURELY_BAD**2 * squares[fit.is_seen].mean()
    return fit.is_seen | (context.data.trusted & is_near & ~fit.ties.is_code & ~fit.ties.is_on_a_limit)


def _is_confirmed(context: Context, predicted: Array) -> np.ndarray:
    """`(rows,)` whether a close neighbour agrees with each run far better than the prediction does.

    A neighbour with exactly the same output does not count, since both may be failure codes.
    """
    y, groups = context.data.y, context.data.folds.groups
    gaps = np.abs(y[:, None] - y)
    agrees = (gaps > 0) & (gaps < np.abs(y - predicted)[:, None] / 2)
    return np.any(agrees & (groups[:, None] == groups), axis=1)


def _stands_out(process: FittedProcess) -> Array:
    """Whether each run looks like an outlier to all the draws together."""
    predicted, weights, warp = process.inferred.draws.left_out, process.posterior.weights, process.posterior.warp
    coordinates, derivatives = warp.with_derivative(predicted.value)
    centre = consensus(coordinates, weights)
    variance = weights @ ((predicted.deviation * derivatives) ** 2 + (coordinates - centre) ** 2)
    true = warp.forward(process.runs.y)
    return log_odds_of_outlier(Residuals(true, true - centre, variance)) > 0


def _has_outlying_gradient(context: Context, process: FittedProcess) -> Array:
    """`(rows,)` whether each run's gradient is far from its held-out prediction, whether the process has it or not."""
    data, predicted = context.data, process.inferred.held_out
    if data.grad is None or predicted.grad is None:
        return np.zeros(len(data.y), bool)
    grad = data.grad / process.output_range.width
    gradients = padded_runs(data.x, data.y, grad, process.assumptions.is_seen, data.trusted).gradients
    assert gradients is not None
    squares = squared_distances(data.x, data.x) + np.diag(np.full(len(data.y), np.inf))
    spacings = padded(np.sqrt(np.abs(squares).min(axis=1) / data.x.shape[1]), len(process.runs.y))
    value_errors = np.abs(predicted.value - process.runs.y)
    return outlying_gradients(gradients, predicted.grad, value_errors, spacings)[: len(data.y)]
