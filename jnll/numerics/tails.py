"""Straight continuation of a function beyond the range where it was fitted."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from jnll.numerics.arrays import Array, Scalar


def with_straight_tails(function: Callable[[Array], Array], t: Array, lower: Scalar, upper: Scalar) -> Array:
    """`function(t)` between the bounds, and its tangent at the nearest bound outside them."""
    inside = jnp.where(t < lower, lower, jnp.where(t > upper, upper, t))  # clip would halve the slope at a bound
    value, rise = jax.jvp(function, (inside,), (t - inside,))
    return value + rise
