"""What a table's numbers say about its columns. Too few rows say nothing."""

from typing import Literal

import numpy as np
import scipy

from jnll.data.ties import find_ties

MOST_ROWS = 200  # enough to tell, and quick
FEWEST_ROWS = 8
FOLLOWS = 0.05  # the share of its variance that a column may leave unexplained, and still follow from others
CLEARLY_BETTER = 0.5  # the ratio of two squared misfits that chance seldom reaches
NEIGHBOURS = 3

Verdict = Literal["gradients", "inputs", "unrelated", "unknown"]


def follows(column: np.ndarray, others: np.ndarray) -> bool:
    """Whether the column `(rows,)` is a smooth function of the others `(rows, k)`, but for a share of a fixed sum."""
    column, others = _whole_rows(column, others)
    if len(column) < FEWEST_ROWS or not others.size or not np.ptp(column) or _unexplained(column, others) >= FOLLOWS:
        return False
    ties = find_ties(np.column_stack([column, others]))[0]
    return not any(tie[0] and np.allclose(tie[tie != 0], 1, atol=0.05) for tie in ties)


def matters(column: np.ndarray, output: np.ndarray, others: np.ndarray) -> bool | None:
    """Whether the column helps the others to predict the output. None if there are too few rows to tell."""
    output, column, others = _whole_rows(output, column, others)
    if len(output) < FEWEST_ROWS or not np.ptp(output):
        return None
    return _unexplained(output, np.column_stack([others, column])) < 0.9 * _unexplained(output, others)


def gradient_verdict(x: np.ndarray, y: np.ndarray, supposed: np.ndarray, by: list[int]) -> Verdict:
    """What best explains the change in y between neighbouring runs: the supposed gradients `(rows, k)` as such,
    by the inputs `by`, or as further inputs. Each may be off by a factor, which is for the fit to warn of."""
    y, x, supposed = _whole_rows(y, x, supposed)
    if len(y) < FEWEST_ROWS or not np.ptp(y):
        return "unknown"
    widths = np.ptp(x, axis=0)
    scaled = x / np.where(widths > 0, widths, 1)
    a = np.repeat(np.arange(len(y)), NEIGHBOURS)
    b = np.argsort(scipy.spatial.distance.cdist(scaled, scaled), axis=1)[:, 1 : 1 + NEIGHBOURS].ravel()
    change, steps = (y[b] - y[a]) / np.ptp(y), x[b] - x[a]
    trapezoids = steps[:, by] * (supposed[a] + supposed[b]) / 2 / np.ptp(y)

    def misfit(target: np.ndarray, *parts: np.ndarray) -> float:
        design = _with_unit_rms(np.hstack(parts))
        spare = 1 - design.shape[1] / len(y)
        left = target - design @ np.linalg.lstsq(design, target)[0]
        return float(left @ left / spare) if spare * len(y) >= FEWEST_ROWS / 2 else np.inf

    unpaired = np.delete(steps, by, axis=1)
    as_given = misfit(change - trapezoids.sum(axis=1), unpaired) / (misfit(change, unpaired) + 1e-300)
    plane = misfit(change, steps)
    as_gradients, as_inputs = misfit(change, steps, trapezoids), misfit(change, steps, supposed[b] - supposed[a])
    if as_given < CLEARLY_BETTER**3 or as_gradients < CLEARLY_BETTER * plane:
        return "gradients"
    if as_inputs < CLEARLY_BETTER * plane:
        return "inputs"
    return "gradients" if as_given < CLEARLY_BETTER else "unrelated"


def _whole_rows(*arrays: np.ndarray) -> list[np.ndarray]:
    whole = np.flatnonzero((abs(np.column_stack(arrays)) < 1e150).all(axis=1))  # so that squares stay finite
    return [array[whole[:: 1 + len(whole) // MOST_ROWS]] for array in arrays]


def _with_unit_rms(columns: np.ndarray) -> np.ndarray:
    size = np.sqrt(np.mean(columns**2, axis=0))
    return columns / np.where(size > 0, size, 1)


def _unexplained(column: np.ndarray, others: np.ndarray) -> float:
    """The least leave-one-out error, as a share of the variance, of ridge regressions on a plane or a quadric."""
    least = 1.0
    for logs in (False, True):
        both = np.column_stack([column, others])
        np.log(both, where=logs & (both.min(axis=0) > 0), out=both)
        both = _with_unit_rms(both - both.mean(axis=0))
        inner = 1 + both[:, 1:] @ both[:, 1:].T / max(others.shape[1], 1)
        for kernel in (inner, inner + 0.1 * inner**2):
            values, vectors = np.linalg.eigh(kernel)
            for ridge in (1e-6, 1e-3, 1e-1):
                inverse = 1 / (abs(values) + ridge)
                residuals = vectors @ (inverse * (vectors.T @ both[:, 0])) / (vectors**2 @ inverse)
                least = min(least, float(np.mean(residuals**2)))
    return least
