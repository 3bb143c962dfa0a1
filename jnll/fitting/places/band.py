"""How far an output with places may lie from its prediction, as the held-out runs show.

The variance of the model's error is a weighted sum of terms. The first is the usual error at each place. Along an
axis, further terms grow with the prediction's height, and with its change nearby, since a feature may lie a little to
one side. Without an axis, they grow with the prediction's distance from the runs' median. All of them grow
with the distance from the runs. The noise in the values does not, and is kept apart.
"""

from typing import Self

import numpy as np
import scipy
from flax import struct

from jnll.gp.validation import NORMAL_SCALE
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, xp

SHIFTS = (0.004, 0.012, 0.03)  # of the axis, by which a prediction is compared with itself
SMOOTHING = 0.01  # of the axis, over which the usual error is averaged
ITERATIONS = 50
MOST_VALUES = 200_000  # that the terms' weights are fitted to
MOST_MODES = 48  # of the errors' correlation between places
TAPER = 0.5  # of the axis, beyond which a correlation is mostly chance
NORMAL_MEDIAN_SQUARE = 0.455


class Band(struct.PyTreeNode):
    """Its variances are squares of the scale of Student's t, in the standard output."""

    profile: Array  # (m,) the mean square of the held-out errors
    weights: Array  # of the terms
    modes: Array  # (modes, m), whose products are the correlation of the errors between places
    noise: Array | None = None  # (m,) the true variance of the noise
    moments: Array | None = None  # (2, m) the runs' median and variance, for an output without an axis

    @classmethod
    def of(
        cls, true: np.ndarray, predicted: np.ndarray, remoteness: np.ndarray, noise: np.ndarray, has_axis: bool
    ) -> Self:
        """The likeliest one for some held-out runs.

        Args:
            true, predicted: `(rows, m)`. A true value of NaN does not count.
            remoteness: `(rows,)` each one's distance from the other runs, as a factor on its error.
            noise: `(rows, m)` or `(m,)` the variance of the noise.
        """
        residuals = (predicted - true) / remoteness[:, None]
        is_known, squares = ~np.isnan(residuals), np.nan_to_num(residuals) ** 2
        sums, counts = squares, 1.0 * is_known
        if has_axis:
            sums, counts = scipy.ndimage.gaussian_filter1d([sums, counts], SMOOTHING * len(true.T), axis=-1)
        profile = np.where(counts.any(axis=0), sums.sum(axis=0) / (counts.sum(axis=0) + TINY), squares.mean())
        moments = None if has_axis else np.array([np.median(predicted, axis=0), predicted.var(axis=0) + profile + TINY])
        noise = np.broadcast_to(noise, true.shape)
        band = cls(profile, np.zeros(0), np.zeros(0), noise.mean(axis=0), moments)

        # Each run's terms take the profile of the others, or its own errors would seem foreseen.
        has_others = counts.sum(axis=0) - counts > TINY
        of_others = np.where(has_others, (sums.sum(axis=0) - sums) / (counts.sum(axis=0) - counts + TINY), profile)
        terms = np.asarray(band.replace(profile=np.maximum(of_others, 1e-6 * profile))._terms(predicted))
        of_noise = NORMAL_SCALE**2 * noise / remoteness[:, None] ** 2
        some = slice(None, None, 1 + is_known.sum() // MOST_VALUES)
        weights = _likeliest_weights(*(one[is_known][some] for one in (terms, of_noise, squares)))

        scores = np.nan_to_num(residuals) / np.sqrt(terms @ weights + of_noise + TINY)
        scores = np.clip(scores, -student.FREEDOM, student.FREEDOM)  # so that no one run sets the correlation
        return band.replace(weights=weights, modes=_modes_along_axis(scores) if has_axis else _principal_modes(scores))

    @property
    def is_pointwise(self) -> bool:
        """Whether the variance at a place needs only the prediction there."""
        return self.moments is not None

    def at(self, columns: Array) -> Self:
        """Of some places. It must be pointwise."""
        assert self.moments is not None
        return self.replace(profile=self.profile[columns], moments=self.moments[:, columns])

    def variance(self, predicted: Array) -> Array:
        """`(..., m)` of the model's error at the usual distance from the runs, for a standard prediction."""
        return self._terms(predicted) @ self.weights

    def _terms(self, predicted: Array) -> Array:
        usual = self.profile + 0 * predicted
        if self.moments is not None:
            departures = xp.abs(predicted - self.moments[0])
            return xp.stack([usual, usual * departures**2 / self.moments[1], departures, departures**2], axis=-1)
        m = predicted.shape[-1]
        terms = [usual, (predicted - predicted.min(axis=-1, keepdims=True)) ** 2]
        for share in SHIFTS:
            shift = min(max(round(share * m), 1), m - 1)
            changes, ends = (predicted[..., shift:] - predicted[..., :-shift]) ** 2, 0 * predicted[..., :shift]
            terms.append(xp.concatenate([changes, ends], axis=-1) + xp.concatenate([ends, changes], axis=-1))
        return xp.stack(terms, axis=-1)


def noise_variance(residuals: np.ndarray) -> np.ndarray:
    """`(m,)` the part of held-out residuals `(rows, m)` that is independent from place to place.

    Second differences take out whatever is smooth along the places. Places in no order would make all error seem
    noise, so it is at most what the residuals' median singular value allows.
    """
    if residuals.shape[1] < 3:
        return np.zeros(residuals.shape[1])
    differences = np.nan_to_num(np.diff(residuals, 2, axis=1)) ** 2 / 6  # which has the variance of white noise
    by_place = np.pad(np.median(differences, axis=0) / NORMAL_MEDIAN_SQUARE, 1, mode="edge")
    by_place = scipy.ndimage.median_filter(by_place, 9)
    most = np.median(scipy.linalg.svdvals(np.nan_to_num(residuals[:1000]))) ** 2 / max(residuals[:1000].shape)
    return np.minimum(by_place * min(2 * most / (by_place.mean() + TINY), 1), np.nan_to_num(residuals**2).mean(axis=0))


def _likeliest_weights(terms: np.ndarray, of_noise: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Those under which Student's t fits the squared residuals best. Multiplicative steps keep them positive."""
    weights = squares.mean() / (terms.mean(axis=0) + TINY) / terms.shape[1] * terms.any(axis=0)
    for _ in range(ITERATIONS):
        variances = terms @ weights + of_noise + TINY
        ratios = (student.FREEDOM + 1) * squares / (student.FREEDOM * variances + squares)
        weights = weights * (ratios / variances @ terms) / (1 / variances @ terms + TINY)
    return weights


def _modes_along_axis(scores: np.ndarray) -> np.ndarray:
    """The correlation counts as the same all along the axis, since the features move."""
    m = scores.shape[1]
    by_lag = np.fft.irfft(np.mean(abs(np.fft.rfft(scores, 2 * m)) ** 2, axis=0))[:m]
    by_lag = by_lag / (by_lag[0] + TINY) * np.exp(-((np.arange(m) / (TAPER * m)) ** 2))
    by_lag[0] = 1
    sizes, modes = scipy.linalg.eigh(scipy.linalg.toeplitz(by_lag), subset_by_index=[max(m - MOST_MODES, 0), m - 1])
    return _with_unit_variance((modes * np.sqrt(np.maximum(sizes, 0))).T[::-1])


def _principal_modes(scores: np.ndarray) -> np.ndarray:
    _, sizes, modes = np.linalg.svd(scores[: 10 * MOST_MODES], full_matrices=False)
    return _with_unit_variance((sizes[:, None] * modes)[:MOST_MODES])


def _with_unit_variance(modes: np.ndarray) -> np.ndarray:
    """A place that never errs gets the first mode, so that it can still be divided by its variance."""
    modes[0, ~modes.any(axis=0)] = 1
    return modes / np.linalg.norm(modes, axis=0)
