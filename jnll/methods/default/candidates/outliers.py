"""The two explanations of a run that the others do not predict: it is wrong, or it is true."""

from jnll.gp.likelihood import Residuals
from jnll.gp.outliers import log_odds_of_outlier, outlying_gradients
from jnll.gp.posterior import consensus
from jnll.gp.runs import padded_runs
from jnll.methods.default.attempt import Assumptions, Attempt, is_confirmed
from jnll.methods.default.candidates.base import Variant
from jnll.methods.default.context import Context
from jnll.numerics.arrays import Array, Flag, xp

SURELY_BAD = 30.0  # times the root mean square residual of the other runs


class WithoutOutliers(Variant):
    """Outliers spoil the scales that an attempt starts from, so this one starts without those that still stand out."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        rows, before = len(context.table.y), leader.assumptions
        was_doubted, bad_gradient = leader.inferred.is_outlier[:rows], _bad_gradients(context, leader)
        is_cleared = was_doubted & (~_stands_out(context, leader) | is_confirmed(context.table, leader.own_regime))
        is_seen = (before.is_seen | is_cleared) & ~leader.reading.is_code
        assumptions = before._replace(is_seen=is_seen, has_gradient=before.has_gradient & ~bad_gradient)
        return (was_doubted | bad_gradient).any() & varies(context, is_seen), assumptions


class ClearedGradients(Variant):
    """A wrong gradient spoils the prediction of its neighbours' too, so they are judged again once it is left out."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        before = latest.assumptions
        is_cleared = before.is_seen & ~before.has_gradient & ~_outlying_gradients(context, latest)
        return is_cleared.any(), before._replace(has_gradient=before.has_gradient | is_cleared)


class EveryRun(Variant):
    """The runs that were left out may be true, unless they are codes or lie far beyond anything."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        is_seen = plausible_runs(context, leader)
        is_new = xp.any(is_seen != leader.assumptions.is_seen) & xp.any(is_seen != latest.assumptions.is_seen)
        return is_new, leader.assumptions._replace(is_seen=is_seen)


def plausible_runs(context: Context, found: Attempt) -> Array:
    """`(rows,)` those that it has seen, and any others that are neither tied nor absurdly far from its prediction."""
    table, is_seen = context.table, found.assumptions.is_seen
    squares = (found.own_regime - table.y) ** 2
    is_near = squares < SURELY_BAD**2 * xp.mean(squares, where=is_seen)
    return is_seen | (table.trusted & is_near & ~found.reading.is_code & ~found.reading.on_limits.any(axis=0))


def varies(context: Context, is_seen: Array) -> Array:
    y = context.table.y
    return xp.any(is_seen & (y != xp.max(y, where=is_seen, initial=-float("inf"))))


def _stands_out(context: Context, found: Attempt) -> Array:
    """Whether each run looks like an outlier to the whole posterior."""
    rows = len(context.table.y)
    predicted, weights, warp = found.inferred.draws.left_out, found.posterior.weights, found.posterior.warp
    coordinates, derivatives = warp.with_derivative(predicted.value[:, :rows])
    centre = consensus(coordinates, weights)
    variance = weights @ ((predicted.deviation[:, :rows] * derivatives) ** 2 + (coordinates - centre) ** 2)
    true = warp.forward(found.runs.y[:rows])
    return log_odds_of_outlier(Residuals(true, true - centre, variance)) > 0


def _bad_gradients(context: Context, found: Attempt) -> Array:
    is_judged = context.is_robust & found.assumptions.uses_gradients & found.assumptions.has_gradient.all()
    return is_judged & _outlying_gradients(context, found)


def _outlying_gradients(context: Context, found: Attempt) -> Array:
    """`(rows,)` whether each run's gradient is far from its held-out prediction, whether the process has it or not."""
    table, predicted = context.table, found.inferred.held_out
    if table.grad is None or predicted.grad is None:
        return xp.zeros(len(table.y), bool)
    grad = table.grad / found.output_range.width
    gradients = padded_runs(table.x, table.y, grad, found.assumptions.is_seen, table.trusted).gradients
    assert gradients is not None
    return outlying_gradients(gradients, predicted.grad, xp.abs(predicted.value - found.runs.y))[: len(table.y)]
