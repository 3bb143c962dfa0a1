"""Linear ties among the inputs, such as shares that sum to 1."""

from collections.abc import Sequence

import numpy as np
import scipy

from jnll.numerics.arrays import Array, xp

ROUNDING = 0.04  # of an input's deviation: shares in whole per cent are about half as far off
SPARE_ROWS = 3  # with fewer, any runs lie near some plane


def null_directions(features: Array, count: Array | int) -> Array:
    """Unit columns along which the centred features `(rows, k)` hardly vary, far less than by chance; else zeros.

    The features have a size of about 1, and `count` of them are in use.
    """
    rows = len(features)
    variances, directions = xp.linalg.eigh(features.T @ features / rows)
    by_chance = 1 - xp.sqrt(count / (rows - 1))  # the edge of the Marchenko-Pastur law
    return directions * ((variances < xp.minimum(ROUNDING, 0.1 * by_chance) ** 2) & (rows >= count + SPARE_ROWS))


def find_ties(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`(ties, totals)` with `ties @ x = totals` for each run, in round numbers wherever those fit as well."""
    varies = np.flatnonzero(np.ptp(x, axis=0) > 0)
    varying = x[:, varies]
    widths = np.ptp(varying, axis=0)
    sizes = widths * ((varying - varying[0]) / widths).std(axis=0)  # so that no square overflows
    standard = (varying - varying.mean(axis=0)) / sizes
    null = null_directions(standard, len(varies)).T
    null = null[null.any(axis=1)]
    ties = np.zeros((len(null), x.shape[1]))
    if not len(null):
        return ties, np.zeros(0)
    pivots = scipy.linalg.qr(null, pivoting=True)[2][: len(null)]
    null = np.linalg.solve(null[:, pivots], null)  # so that separate ties come apart
    null[abs(null) < 5 * np.std(standard @ null.T, axis=0)[:, None] / np.sqrt(len(x)) + 1e-5] = 0
    ties[:, varies] = null / sizes
    ties = np.array([_in_round_numbers(tie / tie[np.flatnonzero(tie)[0]], x) for tie in ties])
    return ties, np.array([_roundest(sums.mean(), sums.std()) for sums in ties @ x.T])


def ties_in_words(ties: Array, totals: Array, names: Sequence[str]) -> list[str]:
    def term(factor: float, name: str) -> str:
        return f"{'-' if factor < 0 else '+'} {f'{abs(factor):.4g} ' * (abs(factor) != 1)}{name}"

    sums = (" ".join(term(float(tie[j]), names[j]) for j in np.flatnonzero(tie).tolist()) for tie in ties)
    return [f"{terms.removeprefix('+ ')} = {total:.6g}" for terms, total in zip(sums, totals, strict=True)]


def _in_round_numbers(tie: np.ndarray, x: np.ndarray) -> np.ndarray:
    options = (np.array([float(f"{factor:.{digits}g}") for factor in tie]) for digits in range(1, 9))
    allowed = 1.5 * np.std(x @ tie) + 1e-14 * np.max(abs(x) @ abs(tie))
    return next((option for option in options if np.std(x @ option) <= allowed), tie)


def _roundest(value: float, doubt: float) -> float:
    options = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 13)))
    return next((option for option in options if abs(option - value) <= doubt + 1e-13 * abs(value)), value)
