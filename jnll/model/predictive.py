"""The distribution of the output at some points.

It is always Student's t, bent by a rising curve: the output is `curve(score)`, where the score follows that t.
So the curve is the quantile function, and can describe any distribution: a point mass is a level stretch of it, and a
gap between two regimes is a step. Predictors differ only in the curve that they give.
"""

from statistics import NormalDist

import jax
import numpy as np
from flax import struct
from jax.typing import ArrayLike

from jnll.data.arrays import as_numbers
from jnll.errors import InputError
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar, is_traced, repeat, with_derivative, xp
from jnll.numerics.roots import root_between

# Where a normal distribution has to stand in for Student's t, it is the one with the same 80 % interval.
MATCHED_QUANTILE = 0.9
NORMAL_DEVIATION = float(student.quantile(MATCHED_QUANTILE) / NormalDist().inv_cdf(MATCHED_QUANTILE))  # in scores

HALVINGS = 52  # of a bisection: one for each bit of a float64
WIDEST_ANGLE = 16.0  # a score is sought as sinh(angle), so up to 4e6
NEVER = 1e6  # a score that no run reaches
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

    def cdf(self, y: Array) -> Array:
        return student.cdf(self.score(y))

    def log_density(self, y: Array) -> Array:
        """Without any point masses."""
        score = self.score(y)
        step = SECANT * (1 + xp.abs(score))
        return student.log_density(score) - xp.log((self(score + step) - self(score - step)) / (2 * step))

    def mass(self, y: Array) -> Scalar:
        """The probability of exactly y."""
        return 0.0

    def bracket(self, score: Scalar) -> tuple[Array, Array]:
        """Two outputs between which that of the score lies, and that are quick to find."""
        exact = self(score)
        return exact, exact

    def moments(self) -> tuple[Array, Array]:
        """The mean and the standard deviation."""
        median = self(0.0)
        axes = (slice(None), *[None] * median.ndim)
        offsets = self(_NODES[axes]) - median
        shift = xp.sum(_WEIGHTS[axes] * offsets, axis=0)
        return median + shift, weighted_size(_WEIGHTS[axes], offsets - shift, axis=0)

    @property
    def highest_level(self) -> float:
        """Of an interval that the evidence behind the curve can support."""
        return 1.0


class ImplicitCurve(QuantileCurve):
    """The quantiles of a distribution that is given by its `cdf`, with its `log_density`, `mass` and `bracket`."""

    def __call__(self, score: Scalar) -> Array:
        return _solved(self, score)

    def score(self, y: Array) -> Array:
        probability = self.cdf(y)
        least = float(np.finfo(probability.dtype).eps)
        return student.quantile(xp.clip(probability, least, 1 - least))


def _implicit_derivative(given: tuple[ImplicitCurve, Scalar], changes: tuple) -> tuple[Array, Array]:
    curve, y = given[0], _solved(*given)
    gap = jax.jvp(lambda curve, score: student.cdf(score) - curve.cdf(y), given, changes)[1]
    density = xp.exp(curve.log_density(y))
    return y, gap / xp.where((curve.mass(y) == 0) & (density > 0), density, np.inf)


@with_derivative(_implicit_derivative)
def _solved(curve: ImplicitCurve, score: Scalar) -> Array:
    probability, tail = student.cdf(score), student.cdf(-xp.abs(score))
    low, high = curve.bracket(score)
    return root_between(lambda y: (curve.cdf(y) - probability) / tail, low, high)


class StraightCurve(QuantileCurve):
    """Student's t itself, shifted and scaled."""

    location: Array
    scale: Array

    def __call__(self, score: Scalar) -> Array:
        return self.location + self.scale * score

    def score(self, y: Array) -> Array:
        return (y - self.location) / self.scale

    def log_density(self, y: Array) -> Array:
        return student.log_density(self.score(y)) - xp.log(self.scale)


class MovedCurve(QuantileCurve):
    """Another distribution, stretched about one output that is then moved to another."""

    curve: QuantileCurve
    old: Array
    new: Array
    factor: Scalar = 1.0

    def __call__(self, score: Scalar) -> Array:
        return self._moved(self.curve(score))

    def score(self, y: Array) -> Array:
        return self.curve.score(self._unmoved(y))

    def cdf(self, y: Array) -> Array:
        return self.curve.cdf(self._unmoved(y))

    def log_density(self, y: Array) -> Array:
        return self.curve.log_density(self._unmoved(y)) - xp.log(self.factor)

    def bracket(self, score: Scalar) -> tuple[Array, Array]:
        low, high = self.curve.bracket(score)
        return self._moved(low), self._moved(high)

    def moments(self) -> tuple[Array, Array]:
        mean, deviation = self.curve.moments()
        return self._moved(mean), self.factor * deviation

    def _moved(self, y: Array) -> Array:
        return self.new + self.factor * (y - self.old)

    def _unmoved(self, y: Array) -> Array:
        return self.old + (y - self.new) / self.factor


class _OnlyPlace(QuantileCurve):
    """Another curve, without its last axis of length 1."""

    curve: QuantileCurve

    def __call__(self, score: Scalar) -> Array:
        return self.curve(xp.asarray(score)[..., None])[..., 0]

    def score(self, y: Array) -> Array:
        return self.curve.score(xp.asarray(y)[..., None])[..., 0]

    def log_density(self, y: Array) -> Array:
        return self.curve.log_density(xp.asarray(y)[..., None])[..., 0]

    def mass(self, y: Array) -> Scalar:
        return (self.curve.mass(xp.asarray(y)[..., None]) + np.zeros(1))[..., 0]


def weighted_size(weights: Array, values: Array, axis: int = -1) -> Array:
    """The root of the weighted sum of squares, without overflow."""
    values = xp.where(weights > 0, values, 0)
    largest = xp.max(xp.abs(values), axis=axis, keepdims=True)
    squares = xp.sum(weights * (values / xp.where(largest > 0, largest, 1)) ** 2, axis=axis)
    return xp.squeeze(largest, axis) * xp.sqrt(xp.where(squares > 0, squares, 1))


class Predictive(struct.PyTreeNode):
    """What `model.predictive(x)` gives: a distribution for each point, and each output, in the output's units.

    Arguments broadcast against the shape of `median`, which is that of `model.predict(x)`.

    >>> found = Predictive.student(np.array([0.0, 10.0]), np.array([1.0, 2.0]))
    >>> found.quantile(0.95).round(2), found.cdf(10.0).round(2), found.std.round(2)
    (array([ 2.13, 14.26]), array([1. , 0.5]), array([1.41, 2.83]))
    """

    prediction: Array  # the median, but near the edge of a regime or a suspect run
    scale: Array  # the length of one score, on whatever scale the curve is straight
    local_scale: Array  # and in the output's units, near the prediction
    curve: QuantileCurve

    @classmethod
    def student(cls, location: Array, scale: Array) -> "Predictive":
        return cls(location, scale, scale, StraightCurve(location, scale))

    @property
    def median(self) -> Array:
        return self.curve(0.0)

    @property
    def std(self) -> Array:
        """The standard deviation."""
        return self.curve.moments()[1]

    def quantile(self, p: ArrayLike) -> Array:
        """The value that the output stays below with the probability p."""
        probability = self._broadcastable(p, "p")
        if not is_traced(probability) and not np.all((probability > 0) & (probability < 1)):
            raise InputError(f"p must lie between 0 and 1, such as 0.95, not {p!r}.")
        return self.curve(student.quantile(probability))

    def cdf(self, y: ArrayLike) -> Array:
        """The probability that the output is at most y."""
        return self.curve.cdf(self._broadcastable(y, "y"))

    def log_density(self, y: ArrayLike) -> Array:
        """The logarithm of the probability density at y, per unit of the output; or on a floor, of the probability."""
        values = self._broadcastable(y, "y")
        mass = self.curve.mass(values)
        with np.errstate(divide="ignore"):  # a constant output has an infinite density
            return xp.where(mass > 0, xp.log(xp.where(mass > 0, mass, 1)), self.curve.log_density(values))

    def of_only_place(self) -> "Predictive":
        """Without a last axis of length 1."""
        return Predictive(self.prediction[..., 0], self.scale[..., 0], self.local_scale[..., 0], _OnlyPlace(self.curve))

    def _broadcastable(self, values: ArrayLike, what: str) -> Array:
        array = as_numbers(values, what)
        if not is_traced(array) and not np.isfinite(array).all():
            raise InputError(f"{what} must be finite.")
        try:
            np.broadcast_shapes(array.shape, self.prediction.shape)
        except ValueError:
            shapes = f"{array.shape}, which does not broadcast against the predictions' {self.prediction.shape}"
            raise InputError(f"{what} has the shape {shapes}.") from None
        return array
