"""How far a curve may lie from its prediction, as the held-out curves show.

The variance has three terms: the usual one at each place, one where the prediction changes fast, since a feature may
lie a little to one side, and one that grows with its height. All grow with the distance from the runs.
"""

from typing import Self

import numpy as np
import scipy
from flax import struct

from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, xp

REACHES = (0.004, 0.012, 0.03)  # of the axis: the shifts by which a prediction is compared with itself
PROFILE_SMOOTHING = 0.01  # of the axis
ITERATIONS = 50
LEVEL = 0.9  # of the band that is matched to the held-out curves
MOST_MODES = 48  # of the errors along the axis
TAPER = 0.5  # of the axis, beyond which a correlation is mostly chance


class Band(struct.PyTreeNode):
    profile: Array  # (m,) the mean square of the held-out errors
    weights: Array  # of the terms
    modes: Array  # (modes, m), whose products are the correlation of the errors along the axis

    @classmethod
    def of(cls, predicted: np.ndarray, residuals: np.ndarray, remoteness: np.ndarray) -> Self:
        """From held-out curves `(rows, m)`. The residuals have NaN where they do not count."""
        is_known = ~np.isnan(residuals)
        squares = np.nan_to_num(residuals / remoteness[:, None]) ** 2
        width = PROFILE_SMOOTHING * squares.shape[1]
        sums, counts = (scipy.ndimage.gaussian_filter1d(1.0 * one, width, axis=1) for one in (squares, is_known))
        profile = (sums.sum(axis=0) + squares.mean() * 1e-3) / (counts.sum(axis=0) + 1e-3)
        of_others = np.maximum(sums.sum(axis=0) - sums, 0) / (counts.sum(axis=0) - counts + 1e-3) + 1e-6 * profile
        terms = np.asarray(_terms(predicted, of_others))

        weights = _likeliest(terms[is_known], squares[is_known])
        scores = np.sqrt(squares / (terms @ weights + TINY))
        factor = np.quantile(scores[is_known], LEVEL) / student.quantile((1 + LEVEL) / 2)
        signed = np.sign(np.nan_to_num(residuals)) * np.minimum(scores, 2 * np.quantile(scores[is_known], LEVEL))
        return cls(profile, weights * factor**2, _modes(signed))

    def variance(self, predicted: Array) -> Array:
        """`(..., m)` the square of the scale of Student's t, at the usual distance from the runs."""
        return _terms(predicted, self.profile) @ self.weights


def _terms(predicted: Array, profile: Array) -> Array:
    m = predicted.shape[-1]
    terms = [profile + 0 * predicted, (predicted - predicted.min(axis=-1, keepdims=True)) ** 2]
    for reach in REACHES:
        shift = min(max(round(reach * m), 1), m - 1)
        changes, ends = (predicted[..., shift:] - predicted[..., :-shift]) ** 2, 0 * predicted[..., :shift]
        terms.append(xp.concatenate([changes, ends], axis=-1) + xp.concatenate([ends, changes], axis=-1))
    return xp.stack(terms, axis=-1)


def _likeliest(terms: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The weights `(terms,)` under Student's t, by multiplicative steps that keep them positive."""
    weights = squares.mean() / (terms.mean(axis=0) + TINY) / terms.shape[1] * terms.any(axis=0)
    for _ in range(ITERATIONS):
        variances = terms @ weights + TINY
        ratios = (student.FREEDOM + 1) * squares / (student.FREEDOM * variances + squares)
        weights = weights * (ratios / variances @ terms) / (1 / variances @ terms + TINY)
    return weights


def _modes(scores: np.ndarray) -> np.ndarray:
    """The correlation counts as the same all along the axis, since the features move."""
    m = scores.shape[1]
    by_lag = np.fft.irfft(np.mean(abs(np.fft.rfft(scores, 2 * m)) ** 2, axis=0))[:m]
    by_lag = by_lag / (by_lag[0] + TINY) * np.exp(-((np.arange(m) / (TAPER * m)) ** 2))
    by_lag[0] = 1
    sizes, modes = scipy.linalg.eigh(scipy.linalg.toeplitz(by_lag), subset_by_index=[max(m - MOST_MODES, 0), m - 1])
    modes = (modes * np.sqrt(np.maximum(sizes, 0))).T[::-1]
    return modes / (np.linalg.norm(modes, axis=0) + TINY)
