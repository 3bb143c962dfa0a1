"""The paper's measures of a surrogate. All are fractions: multiply by 100 for per cent.

NumPy or list input is measured in float64. JAX input stays in JAX, so these work under `jit`.
"""

from typing import NamedTuple

import jax

from jnll.data.arrays import Numbers, as_floats, require_finite
from jnll.errors import InputError
from jnll.numerics.arrays import Array, Scalar, xp

__all__ = ["relative_l1", "relative_l2", "rrmse", "sensitivity_shares"]


def rrmse(true: Numbers, predicted: Numbers) -> Array:
    """The root-mean-square error over the range of the true values, both `(rows,)`.

    >>> float(rrmse([0, 4], [1, 3]))
    0.25
    """
    true, errors = _true_and_errors(true, predicted)
    return _ratio((errors**2).mean() ** 0.5, true.max() - true.min(), "all true values are equal")


def relative_l1(true: Numbers, predicted: Numbers) -> Array:
    """`‖true − predicted‖₁ / ‖true‖₁`, both `(rows,)`.

    >>> float(relative_l1([1, 3], [2, 3]))
    0.25
    """
    true, errors = _true_and_errors(true, predicted)
    return _ratio(xp.abs(errors).sum(), xp.abs(true).sum(), "all true values are zero")


def relative_l2(true: Numbers, predicted: Numbers) -> Array:
    """`‖true − predicted‖₂ / ‖true‖₂`, both `(rows,)`.

    >>> float(relative_l2([3, 4], [3, 3]))
    0.2
    """
    true, errors = _true_and_errors(true, predicted)
    return _ratio((errors**2).sum(), (true**2).sum(), "all true values are zero") ** 0.5


def sensitivity_shares(derivatives: Numbers) -> Array:
    """Each coordinate's mean absolute derivative over the sum of them: `(rows, n)` to `(n,)`.

    >>> sensitivity_shares([[3, 1], [-3, 1]])
    array([0.75, 0.25])
    """
    derivatives = abs(_numbers(derivatives, "derivatives"))
    means = derivatives.reshape(-1, derivatives.shape[-1]).mean(axis=0)
    return _ratio(means, means.sum(), "all derivatives are zero")


def _numbers(values: Numbers, what: str) -> Array:
    if not isinstance(values, jax.Array):
        values = as_floats(values, what)
        require_finite(values, what)
    if values.size == 0:
        raise InputError(f"There are no {what}.")
    return values


def _true_and_errors(true: Numbers, predicted: Numbers) -> tuple[Array, Array]:
    true, predicted = _numbers(true, "true values"), _numbers(predicted, "predictions")
    if true.shape != predicted.shape:
        raise InputError(f"The true values have the shape {true.shape}, and the predictions {predicted.shape}.")
    return true, predicted - true


def _ratio(top: Array, bottom: Array, cause: str) -> Array:
    if not isinstance(bottom, jax.core.Tracer) and bottom == 0:
        raise InputError(f"This measure is undefined, since {cause}.")
    return top / bottom


class Errors(NamedTuple):
    """The figures of a fit's error, as `Diagnostics` defines them."""

    q2: Array
    rms_error: Array
    expected_rms_error: Array
    error: Array


def held_out_errors(true: Array, predicted: Array, expected: Scalar | None = None, axis: int | None = None) -> Errors:
    """Of predictions that were made without their runs: `(rows,)`, or with places `(rows, m)`.

    A true value of NaN does not count. The RMS error to expect at new points is the measured one, unless it is given.
    With `axis=0`, each place has figures of its own.

    >>> import numpy as np
    >>> [float(figure) for figure in held_out_errors(np.array([1.0, 7]), np.array([2.5, 5.5]), expected=1)]
    [0.75, 1.5, 1.0, 0.2]
    """
    is_known = ~xp.isnan(true)
    counts = xp.maximum(is_known.sum(axis), 1)

    # Dividing by the largest value keeps the squares in range.
    size = xp.max(xp.abs(true), axis, where=is_known, initial=0)
    size = xp.where(size > 0, size, 1)

    def rms(values: Array) -> Array:
        return size * xp.sqrt(xp.sum((xp.where(is_known, values, 0) / size) ** 2, axis) / counts)

    measured = rms(predicted - true)
    expected = measured if expected is None else expected
    centre = xp.where(is_known, true, 0).sum(axis=0) / xp.maximum(is_known.sum(axis=0), 1)
    # An output that does not vary has a Q² of 1 if it is predicted exactly, and otherwise of 0.
    deviation, magnitude = (
        xp.where(one > 0, one, measured + (measured == 0)) for one in map(rms, (true - centre, true))
    )
    figures = 1 - (measured / deviation) ** 2, measured, expected, expected / magnitude
    return Errors(*map(xp.asarray, figures))
