"""Variants of the process: without gradients, without the runs on a floor, with varying noise, and without warps."""

import numpy as np
from scipy.special import ndtri

from jnll.methods.default.attempt import Assumptions, Attempt
from jnll.methods.default.candidates.base import NEARLY_EXACT, Variant
from jnll.methods.default.candidates.outliers import plausible_runs, varies
from jnll.methods.default.context import Context
from jnll.numerics.arrays import TINY, Array, Flag, xp

USELESS = 0.9  # the share of noise from which gradients may only mislead the chains
FEWEST_OFF_PLATEAUS = 3  # runs, for a process to be fitted to them alone
NOISY = 0.1  # the share of the held-out variance from which the process has found noise
FALSE_ALARMS = np.array([0.05, 0.002])  # the chances that even residuals pass for uneven, if it has and if not


class ValuesOnly(Variant):
    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        noise, gradients, predicted = leader.gradient_noise, leader.runs.gradients, leader.inferred.held_out.grad
        if noise is None or gradients is None or predicted is None:
            return False, leader.assumptions

        # Short chains can pass noise off as fine detail, but that predicts no held-out gradient.
        residual, size = (xp.sum(gradients.is_known * (gradients.values - one) ** 2) for one in (predicted, 0))
        noise = xp.maximum(noise, xp.sqrt(residual / (xp.maximum(size, residual) + TINY)))
        return noise > USELESS, leader.assumptions._replace(
            is_seen=context.table.trusted,
            seeks_outliers=context.is_robust,
            uses_gradients=False,
            known_gradient_noise=noise,
        )


class Censored(Variant):
    """A run on a floor says only that the smooth output lies below it there, so the process does without it."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        is_tied = context.scorer.on_plateaus | leader.reading.on_limits.any(axis=0) | leader.reading.is_code
        is_seen = context.table.trusted & ~is_tied
        is_wanted = (is_tied & leader.assumptions.is_seen).any() & (is_seen.sum() >= FEWEST_OFF_PLATEAUS)
        assumptions = leader.assumptions._replace(is_seen=is_seen, seeks_outliers=context.is_robust)
        return is_wanted & varies(context, is_seen), assumptions


class VaryingNoise(Variant):
    """The hint is Spearman's test of the residuals' sizes, against each input and its distance from the middle."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        table, is_seen = context.table, plausible_runs(context, leader)
        misses = xp.abs(leader.own_regime - table.y)
        trends = _rank_correlations(table.x, misses, is_seen)

        # Any process errs most near the faces of the box, so there the residuals count in its own scales.
        bends = _rank_correlations(xp.abs(table.x - table.x.mean(axis=0)), misses / leader.held_out.scale, is_seen)
        scores = xp.abs(xp.concatenate([trends, bends])) * xp.sqrt(is_seen.sum())
        noise = leader.output_range.width**2 * leader.inferred.weights @ leader.inferred.draws.value_noise
        if_noisy, otherwise = -ndtri(FALSE_ALARMS / 2 / len(scores))
        is_uneven = scores.max() > xp.where(noise > NOISY * xp.mean(misses**2, where=is_seen), if_noisy, otherwise)
        is_wanted = context.is_testable & is_uneven & (xp.median(misses) > NEARLY_EXACT)
        return is_wanted, leader.assumptions._replace(is_seen=is_seen, noise_varies=True)


class NoisyRegimes(Variant):
    """Regimes or an angle were just tried with even noise, and may need uneven noise to win."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        is_wanted, assumptions = VaryingNoise.propose(context, latest, latest)
        return is_wanted & (assumptions.sides.any() | assumptions.turns.any()), assumptions


class Plain(Variant):
    """Rounding leaves a warp little to go by."""

    @staticmethod
    def propose(context: Context, leader: Attempt, latest: Attempt) -> tuple[Flag, Assumptions]:
        is_rounded = leader.runs.known_variance.any() & (context.task.noise is None)
        return is_rounded, leader.assumptions._replace(is_seen=plausible_runs(context, leader), is_plain=True)


def _rank_correlations(x: Array, values: Array, is_counted: Array) -> Array:
    """`(n,)` between each column, as it stands, and the ranks of the values."""
    ranks = xp.argsort(xp.argsort(xp.where(is_counted, values, np.inf)))
    columns = xp.column_stack([ranks, x])
    centred = is_counted[:, None] * (columns - xp.mean(columns, axis=0, where=is_counted[:, None]))
    unit = centred / (xp.linalg.norm(centred, axis=0) + TINY)
    return unit[:, 0] @ unit[:, 1:]
