"""Variants of the process: without gradients, without the runs on a floor, with a varying scale or noise."""

import numpy as np
from scipy.special import ndtri

from jnll.fitting.numbers.candidates.base import NEARLY_EXACT, Fit, absolute_residuals, best_of
from jnll.fitting.numbers.candidates.outliers import plausible_runs
from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import Assumptions
from jnll.numerics.arrays import TINY, Array

USELESS = 0.9  # the share of noise from which gradients may only mislead the chains
FEWEST_OFF_PLATEAUS = 3  # runs, for a process to be fitted to them alone
NOISY = 0.1  # the share of the held-out variance from which the process has found noise
FALSE_ALARMS = {"noisy": 0.05, "exact": 0.002}  # the chances that even residuals pass for uneven


def values_only(context: Context, fits: list[Fit]) -> Assumptions | None:
    """The gradients are nothing but noise."""
    process = best_of(fits).process
    gradients, predicted = process.runs.gradients, process.inferred.held_out.grad
    if process.gradient_noise is None or gradients is None or predicted is None:
        return None

    # Short chains can pass noise off as fine detail, but that predicts no held-out gradient.
    residual, size = (np.sum(gradients.is_known * (gradients.values - one) ** 2) for one in (predicted, 0))
    noise = np.maximum(process.gradient_noise, np.sqrt(min(residual / (size + TINY), 1)))
    if noise <= USELESS:
        return None
    return process.assumptions._replace(
        is_seen=context.data.trusted, seeks_outliers=context.is_robust, useless_gradient_noise=noise
    )


def censored(context: Context, fits: list[Fit]) -> Assumptions | None:
    """A run on a floor says only that the smooth output lies below it there, so the process does without it."""
    best = best_of(fits)
    is_tied = context.data.on_plateaus | best.ties.is_on_a_limit | best.ties.is_code
    is_seen = context.data.trusted & ~is_tied
    if not np.any(is_tied & best.is_seen) or is_seen.sum() < FEWEST_OFF_PLATEAUS or not context.data.vary(is_seen):
        return None
    return best.process.assumptions._replace(is_seen=is_seen, seeks_outliers=context.is_robust)


def varying_scale(context: Context, fits: list[Fit]) -> Assumptions | None:
    """The scale between fidelities changes with the inputs. If that were always open, it would blur exact fits."""
    best = best_of(fits)
    if best.process.runs.fidelities is None or absolute_residuals(context, best).max() <= NEARLY_EXACT:
        return None
    return best.process.assumptions._replace(scale_varies=True)


def varying_noise(context: Context, fits: list[Fit]) -> Assumptions | None:
    """The noise changes with the inputs.

    It is tried if Spearman's test finds that the residuals' sizes follow an input, or its distance from the middle.
    """
    best = best_of(fits)
    is_seen, residuals = plausible_runs(context, best), absolute_residuals(context, best)
    if not context.is_testable or np.median(residuals) <= NEARLY_EXACT:
        return None
    x = context.data.x
    trends = _rank_correlations(x[is_seen], residuals[is_seen])

    # Any process errs most near the faces of the box, so there the residuals count in its own scales.
    bends = _rank_correlations(np.abs(x - x.mean(axis=0))[is_seen], (residuals / best.held_out.scale)[is_seen])
    z_scores = np.abs([*trends, *bends]) * np.sqrt(is_seen.sum())
    is_noisy = best.process.noise_variance > NOISY * np.mean(residuals[is_seen] ** 2)
    critical = -ndtri(FALSE_ALARMS["noisy" if is_noisy else "exact"] / 2 / len(z_scores))  # after Bonferroni
    if z_scores.max() <= critical:
        return None
    return best.process.assumptions._replace(is_seen=is_seen, noise_varies=True)


def noisy_regimes(context: Context, fits: list[Fit]) -> Assumptions | None:
    """Regimes or an angle were just tried with even noise, and may need uneven noise to win."""
    latest = fits[-1]
    return varying_noise(context, [latest]) if latest.switch or latest.process.assumptions.circle else None


def _rank_correlations(x: Array, values: Array) -> np.ndarray:
    """`(n,)` between each column of x, as it stands, and the ranks of the values."""
    columns = np.column_stack([np.argsort(np.argsort(values)), x])
    centred = columns - columns.mean(axis=0)
    unit = centred / (np.linalg.norm(centred, axis=0) + TINY)
    return unit[:, 0] @ unit[:, 1:]
