"""The distribution of the output at some points.

It is always Student's t, bent by a rising curve: the output is `curve(score)`, where the score follows that t.
Predictors differ only in the curve that they give.
"""

import numpy as np
from flax import struct
from jax.typing import ArrayLike
from scipy.stats import norm

from jnll.data.arrays import as_numbers
from jnll.errors import InputError
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar, is_traced, repeat, xp

# Where a normal distribution has to stand in for Student's t, it is the one with the same 80 % interval.
MATCHED_QUANTILE = 0.9
NORMAL_DEVIATION = float(student.quantile(MATCHED_QUANTILE) / norm.ppf(MATCHED_QUANTILE))  # in scores

HALVINGS = 52  # of a bisection: one for each bit of a float64
WIDEST_ANGLE = 16.0  # a score is sought as sinh(angle), so up to 4e6
SECANT = 0.01  # the half-width of a finite difference, as a share of 1 + |score|

# The trapezoidal rule in that angle. Scores beyond its last node hold under 1e-5 of the variance.
_ANGLES = np.linspace(-8, 8, 41)
_NODES = np.sinh(_ANGLES)
_WEIGHTS = np.exp(student.log_density(_NODES)) * np.cosh(_ANGLES)
_WEIGHTS /= _WEIGHTS.sum()


class QuantileCurve(struct.PyTreeNode):
    """A rising function from scores to outputs, for each of some points. Scores broadcast against the points."""

    def __call__(self, score: Scalar) -> Array:
        raise NotImplementedError

    def score(self, y: Array) -> Array:
        """The inverse: the highest score whose output does not pass y."""

        def halve(index: Array, angle: Array) -> Array:
            step = WIDEST_ANGLE / 2.0 ** (index + 1)
            return xp.where(self(xp.sinh(angle)) <= y, angle + step, angle - step)

        start = xp.zeros_like(y + self(0.0))
        return xp.sinh(repeat(HALVINGS, halve, start, reads=self))

    def derivative(self, score: Scalar) -> Array:
        step = SECANT * (1 + xp.abs(score))
        return (self(score + step) - self(score - step)) / (2 * step)

    @property
    def highest_level(self) -> float:
        """Of an interval that the evidence behind the curve can support."""
        return 1.0


class StraightCurve(QuantileCurve):
    """Student's t itself, shifted and scaled."""

    location: Array
    scale: Array

    def __call__(self, score: Scalar) -> Array:
        return self.location + self.scale * score


class Predictive(struct.PyTreeNode):
    """What `model.predictive(x)` gives: a distribution for each point, and each output, in the output's units.

    Arguments broadcast against the shape of `median`, which is that of `model.predict(x)`.

    >>> found = Predictive.student(np.array([0.0, 10.0]), np.array([1.0, 2.0]))
    >>> found.quantile(0.95).round(2), found.cdf(10.0).round(2), found.std.round(2)
    (array([ 2.13, 14.26]), array([1. , 0.5]), array([1.41, 2.83]))
    """

    median: Array
    scale: Array  # the length of one score, on whatever scale the curve is straight
    local_scale: Array  # and in the output's units, near the median
    curve: QuantileCurve

    @classmethod
    def student(cls, location: Array, scale: Array) -> "Predictive":
        return cls(location, scale, scale, StraightCurve(location, scale))

    @property
    def std(self) -> Array:
        """The standard deviation."""
        axes = (slice(None), *[None] * self.median.ndim)
        offsets = self.curve(_NODES[axes]) - self.median
        size = xp.abs(offsets).max(axis=0)  # dividing by it keeps the squares in range
        offsets = offsets / xp.where(size > 0, size, 1)
        mean = xp.sum(_WEIGHTS[axes] * offsets, axis=0)
        return size * xp.sqrt(xp.sum(_WEIGHTS[axes] * (offsets - mean) ** 2, axis=0))

    def quantile(self, p: ArrayLike) -> Array:
        """The value that the output stays below with the probability p."""
        probability = self._broadcastable(p, "p")
        if not is_traced(probability) and not np.all((probability > 0) & (probability < 1)):
            raise InputError(f"p must lie between 0 and 1, such as 0.95, not {p!r}.")
        return self.curve(student.quantile(probability))

    def cdf(self, y: ArrayLike) -> Array:
        """The probability that the output is at most y."""
        return student.cdf(self.curve.score(self._broadcastable(y, "y")))

    def log_density(self, y: ArrayLike) -> Array:
        """The logarithm of the probability density at y, per unit of the output."""
        score = self.curve.score(self._broadcastable(y, "y"))
        with np.errstate(divide="ignore"):  # a constant output has an infinite density
            return student.log_density(score) - xp.log(self.curve.derivative(score))

    def _broadcastable(self, values: ArrayLike, what: str) -> Array:
        array = as_numbers(values, what)
        if not is_traced(array) and not np.isfinite(array).all():
            raise InputError(f"{what} must be finite.")
        try:
            np.broadcast_shapes(array.shape, self.median.shape)
        except ValueError:
            shapes = f"{array.shape}, which does not broadcast against the predictions' {self.median.shape}"
            raise InputError(f"{what} has the shape {shapes}.") from None
        return array
