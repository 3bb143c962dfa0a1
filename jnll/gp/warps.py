"""A smooth, increasing function of each input and of the output: a shifted logarithm, then gentle waves."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from numpy.polynomial import Chebyshev, Polynomial

from jnll.gp.priors import log_normal, normal, odds_to_share
from jnll.numerics.arrays import Array, Index, Scalar, repeat, with_derivative, xp

WAVES = 6
INPUT_WAVES = 3  # an input's warp has fewer than the output's
REACH = 10.0  # beyond this factor past either end of the runs, the logarithm goes on straight
PITCH = 0.75  # the waves' angle is π/2 + 2 arctan(PITCH v), so they fade beyond [-1, 1]
HALVINGS = 9  # bring an inverse near enough for Newton's method
NEWTON_STEPS = 4

FULL_STRENGTH = 3  # of a part of the warps, whose strength is this times a share
INPUT_RATE_SCALE = 0.15  # inputs are warped more gently than the output
INPUT_WAVE_SCALE = 0.2
LEAST_RATE = 1e-3  # the formula divides by the rate
SOFTNESS = 1e-6  # rounds off the corner of |wave| for the sampler

_Sloped = tuple[Array, Array]  # values, and their derivatives


def _in_powers(order: int) -> np.ndarray:
    """`cos jθ`, and `sin jθ / (j sin θ)`, as polynomials in `cos θ`."""
    cosine = Chebyshev.basis(order).convert(kind=Polynomial)
    sine = cosine.deriv() / order**2
    return np.array([np.pad(one.coef, (0, WAVES + 1 - len(one.coef))) for one in (cosine, sine)])


_COSINES, _SINES = np.stack([_in_powers(order) for order in range(1, WAVES + 1)], axis=-1)


class Warp(struct.PyTreeNode):
    """`v = log(u eᵏ + (1 − u) e⁻ᵏ) / k`, plus `Σⱼ bⱼ sin(jθ) / (1.5 j)`, less a mean and over a standard deviation.

    It starts from [0, 1]. For a variable between a and b, `k = ½ log(b / a)` gives its logarithm, and a small k
    leaves it straight. The warp rises as long as `Σ |bⱼ| < 1`.
    """

    rate: Array  # k, (...) and never 0
    waves: Array  # b, (count, ...) up to WAVES of them
    mean: Scalar = 0.0
    deviation: Scalar = 1.0

    def of_variables(self, index: Index) -> "Warp":
        return jax.tree.map(lambda leaf: leaf[..., index], self)

    def with_derivative(self, u: Array) -> tuple[Array, Array]:
        """The warp of `(..., *rate.shape)`, and its derivative."""
        logarithm, of_logarithm = _logarithm(self.rate, u)
        waved, of_waves = _waved(self.waves, logarithm)
        return (waved - self.mean) / self.deviation, of_waves * of_logarithm / self.deviation

    def forward(self, u: Array) -> Array:
        return self.with_derivative(u)[0]

    def inverse(self, z: Array) -> Array:
        exponent = self.rate * _unwaved(self.waves, self.mean + self.deviation * z)
        end = float(np.log(REACH)) + xp.abs(self.rate)
        inside = xp.clip(exponent, -end, end)
        grown = xp.expm1(inside) + xp.exp(inside) * (exponent - inside)  # a small rate must not cancel in float32
        return (grown - xp.expm1(-self.rate)) / (2 * xp.sinh(self.rate))


class WarpHyperparameters(struct.PyTreeNode):
    """Of the inputs and, last, the output."""

    rate_offsets: Array  # (n + 1,) from the rates that a chain expects
    waves: Array  # (WAVES, n + 1)
    strength_odds: Array  # of the inputs' waves, the output's waves and the inputs' rates: each can shrink to nothing

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(
            rate_offsets=normal(0, 1, inputs + 1),
            waves=normal(0, 1, WAVES, inputs + 1),
            strength_odds=log_normal(-2, 2.5, 3),
        )

    def narrowed(self, misalignment: Array) -> Self:
        return self.replace(strength_odds=jnp.sqrt(misalignment))

    def warps(self, expected_rates: Array, is_warped: Scalar = 1.0) -> tuple[Warp, Warp]:
        """Of the inputs and of the output. `is_warped (n + 1,)` is 0 for a variable that is to stay straight."""
        is_input = np.arange(len(expected_rates)) < len(expected_rates) - 1
        order = np.arange(1, WAVES + 1)[:, None]
        input_waves, output_waves, input_rates = FULL_STRENGTH * odds_to_share(self.strength_odds)

        rate = expected_rates + jnp.where(is_input, INPUT_RATE_SCALE * input_rates, 1) * self.rate_offsets
        rate = is_warped * rate
        rate += 2 * LEAST_RATE * (xp.abs(rate) < LEAST_RATE)

        strength = jnp.where(is_input, INPUT_WAVE_SCALE * input_waves * (order <= INPUT_WAVES), output_waves)
        waves = is_warped * strength * self.waves / order**2
        total = jnp.sqrt(waves**2 + SOFTNESS).sum(axis=0)
        waves /= jnp.sqrt(1 + total**2)  # their total stays under 1, so the warp keeps rising
        return Warp(rate[:-1], waves[:INPUT_WAVES, :-1]), Warp(rate[-1], waves[:, -1])


def _argument(rate: Array, u: Array) -> tuple[Array, Array]:
    """Of the logarithm, and the nearest point at which it still bends."""
    growth = xp.exp(rate)
    argument = u * growth + (1 - u) * xp.exp(-rate)
    end = REACH * xp.exp(xp.abs(rate))
    return argument, xp.clip(argument, 1 / end, end)


def _change_of_logarithm(given: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[_Sloped, _Sloped]:
    """By hand, since the automatic derivative takes a fifth of a sampler's step."""
    (rate, u), (rate_change, u_change) = given, changes
    v, by_u = _logarithm(rate, u)
    argument, inside = _argument(rate, u)
    argument_by_rate = u * jnp.exp(rate) - (1 - u) * jnp.exp(-rate)
    by_rate = ((argument_by_rate - jnp.abs(argument - inside) * jnp.sign(rate)) / inside - v) * (1 / rate)

    of_argument = (argument_by_rate * rate_change + 2 * jnp.sinh(rate) * u_change) / inside
    of_end = jnp.sign((argument - inside) * rate) * rate_change
    relative_change = (1 / jnp.tanh(rate) - 1 / rate) * rate_change - jnp.where(argument == inside, of_argument, of_end)
    return (v, by_u), (by_rate * rate_change + by_u * u_change, by_u * relative_change)


@with_derivative(_change_of_logarithm)
def _logarithm(rate: Array, u: Array) -> _Sloped:
    argument, inside = _argument(rate, u)
    reciprocal = 1 / inside
    return (xp.log(inside) + argument * reciprocal - 1) * (1 / rate), 2 * xp.sinh(rate) / rate * reciprocal


def _waves(waves: Array, v: Array) -> _Sloped:
    """What they add to v."""
    fade = 1 / (1 + (PITCH * v) ** 2)
    cos = -2 * PITCH * v * fade
    sin = 2 * fade - 1
    count = len(waves)
    cosines = _polynomial(_COSINES[: count + 1, :count] @ waves, cos)
    sines = _polynomial(_SINES[:count, :count] @ waves, cos)
    return sin * sines / (2 * PITCH), fade * cosines


def _change_of_waved(given: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[_Sloped, _Sloped]:
    (waves, v), (wave_changes, v_change) = given, changes
    waved, by_v = _waved(waves, v)
    _, (_, second_by_v) = jax.jvp(lambda v: _waves(waves, v), (v,), (jnp.ones_like(v),))
    of_waves, of_waves_by_v = _waves(wave_changes, v)
    return (waved, by_v), (of_waves + by_v * v_change, of_waves_by_v + second_by_v * v_change)


@with_derivative(_change_of_waved)
def _waved(waves: Array, v: Array) -> _Sloped:
    added, by_v = _waves(waves, v)
    return v + added, 1 + by_v


def _implicit_derivative(given: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    v = _unwaved(*given)
    (_, by_v), (by_waves, _) = jax.jvp(lambda waves: _waved(waves, v), given[:1], changes[:1])
    return v, (changes[1] - by_waves) / by_v


@with_derivative(_implicit_derivative)
def _unwaved(waves: Array, wanted: Array) -> Array:
    """The waves move v by less than 1. Bisection undoes them roughly, and Newton's method exactly."""

    def approach(index: Array, v: Array) -> Array:
        value, derivative = _waved(waves, v)
        halving = xp.sign(value - wanted) / 2.0 ** (index + 1)
        return v - xp.where(index < HALVINGS, halving, (value - wanted) / derivative)

    return repeat(HALVINGS + NEWTON_STEPS, approach, wanted, reads=waves)


def _polynomial(coefficients: Array, t: Array) -> Array:
    """By Horner's rule."""
    *lower, value = xp.unstack(coefficients)
    for coefficient in reversed(lower):
        value = value * t + coefficient
    return value
