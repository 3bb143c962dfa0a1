"""A smooth, increasing function of each variable: a shifted logarithm, then gentle waves."""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from numpy.polynomial import Chebyshev, Polynomial

from jnll.numerics.rowwise import namespace

WAVES = 6
REACH = 10.0  # beyond this factor past either end of the runs, the logarithm goes on straight
PITCH = 0.75  # the waves' angle is π/2 + 2 arctan(PITCH v), so they fade beyond [-1, 1]


def _in_powers(order: int) -> np.ndarray:
    """`cos jθ`, and `sin jθ / (j sin θ)`, as polynomials in `cos θ`."""
    cosine = Chebyshev.basis(order).convert(kind=Polynomial)
    return np.array([np.pad(p.coef, (0, WAVES + 1 - len(p.coef))) for p in (cosine, cosine.deriv() / order**2)])


_COSINES, _SINES = np.stack([_in_powers(order) for order in range(1, WAVES + 1)], axis=-1).tolist()


class Warp(struct.PyTreeNode):
    """`v = log(u eᵏ + (1 − u) e⁻ᵏ) / k`, plus `Σⱼ bⱼ sin(jθ) / (1.5 j)`, less a mean and over a deviation.

    It starts from [0, 1]. For a variable between a and b, `k = ½ log(b / a)` gives its logarithm, and a small k
    leaves it straight. The warp rises as long as `Σ |bⱼ| < 1`.
    """

    rate: Any  # k, (...) and never 0
    waves: Any  # b, (WAVES, ...)
    mean: Any = 0.0
    deviation: Any = 1.0

    def with_slope(self, u: Any) -> tuple[Any, Any]:
        """The warp of `(..., *rate.shape)`, and its derivative."""
        xp = namespace(self, u)
        growth = xp.exp(self.rate)
        argument, end = u * growth + (1 - u) / growth, REACH * xp.maximum(growth, 1 / growth)
        inside = xp.clip(argument, 1 / end, end)
        v, slope = _waved(self.waves, (xp.log(inside) + argument / inside - 1) / self.rate)
        return (v - self.mean) / self.deviation, slope * (growth - 1 / growth) / (self.rate * inside * self.deviation)

    def forward(self, u: Any) -> Any:
        return self.with_slope(u)[0]

    def inverse(self, z: Array) -> Array:
        exponent = self.rate * _unwaved(self.waves, self.mean + self.deviation * jnp.asarray(z))
        end = np.log(REACH).item() + abs(self.rate)
        inside = jnp.clip(exponent, -end, end)
        grown = jnp.expm1(inside) + jnp.exp(inside) * (exponent - inside)  # a small rate must not cancel in float32
        return (grown - jnp.expm1(-self.rate)) / (2 * jnp.sinh(self.rate))


def _waved(waves: Any, v: Any) -> tuple[Any, Any]:
    xp = namespace(waves, v)
    fade = 1 / (1 + (PITCH * v) ** 2)
    cos, sin = -2 * PITCH * v * fade, 2 * fade - 1
    cosines, sines = (_polynomial(xp.asarray(table) @ waves, cos) for table in (_COSINES, _SINES[:-1]))
    return v + sin * sines / (2 * PITCH), 1 + fade * cosines


@jax.custom_jvp
def _unwaved(waves: Array, wanted: Array) -> Array:
    """The waves move v by less than 1. Bisection undoes them roughly, and Newton's method exactly."""

    def approach(index: Array, v: Array) -> Array:
        value, slope = _waved(waves, v)
        return v - jnp.where(index < 9, jnp.sign(value - wanted) / 2.0 ** (index + 1), (value - wanted) / slope)

    return jax.lax.fori_loop(0, 13, approach, wanted)


@_unwaved.defjvp
def _unwaved_derivative(given: tuple, changes: tuple) -> tuple[Array, Array]:
    v = _unwaved(*given)
    (_, slope), (by_waves, _) = jax.jvp(lambda waves: _waved(waves, v), given[:1], changes[:1])
    return v, (changes[1] - by_waves) / slope


def _polynomial(coefficients: Any, t: Any) -> Any:
    return reduce(
        lambda value, coefficient: value * t + coefficient, namespace(coefficients).unstack(coefficients)[::-1]
    )
