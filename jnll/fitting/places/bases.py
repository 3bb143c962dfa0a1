"""The bases for principal components: of the values, of their logarithms, or of curves once they are aligned.

Each kind turns a run into a vector, its code, and back. A new kind is a subclass, and a line in `KINDS`.
"""

from typing import Any, Self

import numpy as np
from flax import struct
from scipy.ndimage import gaussian_filter1d

from jnll.gp.kriging import Conditioned
from jnll.gp.runs import padded
from jnll.numerics.arrays import TINY, Array, Index, xp
from jnll.numerics.precision import Precise

SOFT_SHARE = 0.2  # of the values: those that are so small that the logarithm gives way to a line
LEAST_SPAN, MOST_SPAN = 3.0, 1e4  # of the largest value over those
KNOTS = 96  # of an aligned curve
LEAST_STEP = 1e-4  # between two of them, on the unit axis
DIRECTION_SMOOTHING = 0.05  # of the knots, over which the steepness of the aligned curves is averaged


class Basis(struct.PyTreeNode):
    """The code of a run is `centre + scores @ directions`. This kind takes the run's values themselves as its code."""

    centre: Array
    directions: Array  # (components, code)
    kriging: Precise[Conditioned] | None = struct.field(default=None, kw_only=True)  # of the last scores

    @classmethod
    def coded(cls, y: np.ndarray, s: np.ndarray | None, zero: float) -> tuple[Self, np.ndarray] | None:
        """A basis without components, and the codes of the runs `(rows, m)`; or None if this kind is no use.

        The values are standardised, and `zero` is where the user's 0 has come to lie. `s` is any axis, from 0 to 1.
        """
        return cls(y.mean(axis=0), y[:0]), y

    def encoded(self, y: np.ndarray) -> np.ndarray:
        """The codes of the runs at any places, if each entry of a code has one place."""
        return y

    def slopes(self, y: np.ndarray) -> np.ndarray | None:
        """`(rows, m)` the derivative of each entry of a code by the value at its place; None if it has no one place."""
        return np.ones_like(y)

    def decoded(self, codes: Array, s: Array | None) -> Array:
        """The values at the places s."""
        return codes

    def values(self, scores: Array, s: Array, columns: Index) -> Array:
        """At some of the places."""
        return self.decoded(self.centre[columns] + scores @ self.directions[:, columns], None)

    def __call__(self, w: Array, fitted: Array, s: Array, columns: Index) -> Array:
        """The values at one point and some of the places, given the scores that have fits of their own."""
        if self.kriging is None:
            return self.values(fitted, s, columns)
        kriged = self.kriging.apply(Conditioned.mean, padded(w, self.kriging.high.runs.shape[1]))
        return self.values(xp.concatenate([fitted, kriged]), s, columns)

    @property
    def fitted_scores(self) -> int:
        """How many of the first scores have fits of their own."""
        return len(self.directions) - (0 if self.kriging is None else self.kriging.high.weights.shape[1])


class LogBasis(Basis):
    """For values of one sign that span decades. Its code is `asinh(y / soft)`, which is also defined at 0."""

    zero: Array
    soft: Array

    @classmethod
    def coded(cls, y: np.ndarray, s: np.ndarray | None, zero: float) -> tuple[Self, np.ndarray] | None:
        y = y - zero
        soft = max(np.quantile(abs(y), SOFT_SHARE), abs(y).max() / MOST_SPAN)
        if min(-y.min(), y.max()) > soft / MOST_SPAN or abs(y).max() < LEAST_SPAN * soft:
            return None
        codes = np.arcsinh(y / soft)
        return cls(codes.mean(axis=0), codes[:0], np.asarray(zero), np.asarray(soft)), codes

    def encoded(self, y: np.ndarray) -> np.ndarray:
        return np.arcsinh((y - self.zero) / self.soft)

    def slopes(self, y: np.ndarray) -> np.ndarray:
        return 1 / np.hypot(self.soft, y - self.zero)

    def decoded(self, codes: Array, s: Array | None) -> Array:
        growth = xp.exp(codes)
        return self.zero + self.soft * (growth - 1 / growth) / 2


class AlignedBasis(Basis):
    """Each curve gets knots evenly spread in the mean of its axis and its total variation, so that a feature has the
    same knots wherever it has moved. The code holds the knots' places and values."""

    place_weights: Array  # (KNOTS,) how much a move of each changes a curve

    @classmethod
    def coded(cls, y: np.ndarray, s: np.ndarray | None, zero: float) -> tuple[Self, np.ndarray] | None:
        if s is None:
            return None
        variation = np.cumsum(abs(np.diff(y, axis=1, prepend=y[:, :1])), axis=1)
        lengths = (s + variation / (variation[:, -1:] + TINY)) / (1 + (variation[:, -1:] > 0))
        knots = np.linspace(0, 1, KNOTS)
        places = np.array([np.interp(knots, length, s) for length in lengths])
        values = np.array([np.interp(own, s, run) for own, run in zip(places, y, strict=True)])
        steepness = np.mean(np.gradient(values, axis=1) ** 2 / (np.gradient(places, axis=1) + LEAST_STEP), axis=0)
        weights = np.sqrt(KNOTS * gaussian_filter1d(steepness, DIRECTION_SMOOTHING * KNOTS)) + y.std()
        codes = np.hstack([weights * places, values])
        return cls(codes.mean(axis=0), codes[:0], weights), codes

    def slopes(self, y: np.ndarray) -> None:
        return None

    def values(self, scores: Array, s: Array, columns: Index) -> Array:
        return self.decoded(self.centre + scores @ self.directions, s[columns])

    def decoded(self, codes: Array, s: Any) -> Array:
        """As a sum of ramps, which needs no search, and does no harm where two knots have crossed."""
        places, values = codes[..., :KNOTS] / self.place_weights, codes[..., KNOTS:]
        steps = xp.maximum(places[..., 1:] - places[..., :-1], LEAST_STEP)
        ramps = xp.clip((s[:, None] - places[..., None, :-1]) / steps[..., None, :], 0, 1)
        return values[..., :1] + xp.sum(ramps * (values[..., 1:] - values[..., :-1])[..., None, :], axis=-1)


KINDS: dict[str, type[Basis]] = {"linear basis": Basis, "logarithmic basis": LogBasis, "aligned curves": AlignedBasis}
