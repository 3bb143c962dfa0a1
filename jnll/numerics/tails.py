"""Straight continuation of a function beyond the range where it was fitted."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def with_straight_tails(function: Callable[[Array], Array], t: Array, lower: Any, upper: Any) -> Array:
    """`function(t)` between the bounds, and its tangent at the nearest bound outside them."""
    inside = jnp.where(t < lower, lower, jnp.where(t > upper, upper, t))  # clip would halve the slope at a bound
    value, rise = jax.jvp(function, (inside,), (t - inside,))
    return value + rise
