"""The paper's measures of a surrogate. All are fractions: multiply by 100 for per cent.

NumPy or list input is measured in float64. JAX input stays in JAX, so these work under `jit`.
"""

import jax

from jnll.data.arrays import Numbers, as_floats, require_finite
from jnll.errors import InputError
from jnll.numerics.arrays import Array, xp

__all__ = ["relative_l1", "relative_l2", "rrmse", "sensitivity_shares"]


def rrmse(true: Numbers, predicted: Numbers) -> Array:
    """The root-mean-square error over the range of the true values, both `(rows,)`.

    >>> float(rrmse([0, 4], [1, 3]))
    0.25
    """
    true, miss = _true_and_miss(true, predicted)
    return _ratio((miss**2).mean() ** 0.5, true.max() - true.min(), "all true values are equal")


def relative_l1(true: Numbers, predicted: Numbers) -> Array:
    """`‖true − predicted‖₁ / ‖true‖₁`, both `(rows,)`.

    >>> float(relative_l1([1, 3], [2, 3]))
    0.25
    """
    true, miss = _true_and_miss(true, predicted)
    return _ratio(xp.abs(miss).sum(), xp.abs(true).sum(), "all true values are zero")


def relative_l2(true: Numbers, predicted: Numbers) -> Array:
    """`‖true − predicted‖₂ / ‖true‖₂`, both `(rows,)`.

    >>> float(relative_l2([3, 4], [3, 3]))
    0.2
    """
    true, miss = _true_and_miss(true, predicted)
    return _ratio((miss**2).sum(), (true**2).sum(), "all true values are zero") ** 0.5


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


def _true_and_miss(true: Numbers, predicted: Numbers) -> tuple[Array, Array]:
    true, predicted = _numbers(true, "true values"), _numbers(predicted, "predictions")
    if true.shape != predicted.shape:
        raise InputError(f"The true values have the shape {true.shape}, and the predictions {predicted.shape}.")
    return true, predicted - true


def _ratio(top: Array, bottom: Array, cause: str) -> Array:
    if not isinstance(bottom, jax.core.Tracer) and bottom == 0:
        raise InputError(f"This measure is undefined, since {cause}.")
    return top / bottom


def held_out_scores(pairs: Array, counted: Array) -> tuple[Array, Array]:
    """The relative l2 error and Q² of the counted rows of `(true, predicted)`."""
    pairs = xp.where(counted[:, None], pairs, 0)
    true, predicted = (pairs / abs(pairs[:, 0]).max()).T  # so that the squares stay in range
    mean_square = xp.mean((predicted - true) ** 2, where=counted)
    return xp.sqrt(mean_square / xp.mean(true**2, where=counted)), 1 - mean_square / xp.var(true, where=counted)
