"""A smooth, increasing function of each input, which takes the unit box to about [-1, 1]."""

from math import comb

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.numerics.arrays import Array
from jnll.numerics.precision import unshared
from jnll.numerics.tails import with_straight_tails

DEGREE = 5
REACH = 1.3  # the polynomial spans this much, so that points just outside the samples still feel its curvature
LEAST_SLOPE = 0.02  # keeps the inverse well conditioned

# Low Legendre modes of the slope, so that a small parameter means a gentle change.
_MODES = np.polynomial.legendre.legvander(np.linspace(-1, 1, DEGREE), DEGREE - 1)[:, 1:] / np.arange(1, DEGREE)
_ORDERS = range(DEGREE + 1)
_BERNSTEIN = np.array([[comb(DEGREE, j) * comb(j, k) * (-1) ** abs(j - k) for j in _ORDERS] for k in _ORDERS], float)
_RISES_TO_MONOMIALS = np.triu(np.ones((DEGREE, DEGREE + 1)), 1) @ _BERNSTEIN


def bent(bend: Array, x: Array) -> Array:
    """A shifted logarithm that takes 0 to -1 and 1 to 1. It is straight at `bend = 0`.

    For an input between a and b, `bend = ½ log(b / a)` gives its logarithm.
    """
    t, straight = 2 * x - 1, jnp.abs(bend) < 1e-5
    rate = jnp.where(straight, 1, bend)
    growth = jnp.exp(rate)
    argument, floor = x * growth + (1 - x) / growth, 0.4 * jnp.exp(-abs(rate))
    above = jnp.where(argument > floor, argument, floor)
    return jnp.where(straight, t + bend * (1 - t * t) / 2, (jnp.log(above) + (argument - above) / floor) / rate)


class Warp(struct.PyTreeNode):
    """A bend, then a Bernstein polynomial with increasing coefficients. Both are straight at zero."""

    bend: Array  # (n,)
    ripple: Array  # (n, DEGREE - 1)

    def forward(self, x: Array) -> Array:
        rises = jnp.exp(self.ripple @ unshared(_MODES).T)
        rises = LEAST_SLOPE / DEGREE + (1 - LEAST_SLOPE) * rises / rises.sum(axis=1, keepdims=True)
        coefficients = rises @ unshared(_RISES_TO_MONOMIALS)

        def polynomial(t: Array) -> Array:
            value = coefficients[:, DEGREE]
            for order in reversed(range(1, DEGREE)):
                value = value * t + coefficients[:, order]
            return value * t

        return REACH * (2 * with_straight_tails(polynomial, (bent(self.bend, x) / REACH + 1) / 2, 0, 1) - 1)

    def inverse(self, z: Array) -> Array:
        """Bisection over all magnitudes, then Newton steps, which also carry the derivatives."""

        def halve(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            middle, step = carry
            return middle + jnp.where(self.forward(jnp.sinh(middle)) < z, step, -step), step / 2

        x = jnp.sinh(jax.lax.fori_loop(0, 40, halve, (jnp.zeros_like(z), jnp.full_like(z, 16)))[0])
        x = jax.lax.stop_gradient(x)
        for _ in range(2):
            value, slope = jax.jvp(self.forward, (x,), (jnp.ones_like(x),))
            x = x - (value - z) / slope
        return x
