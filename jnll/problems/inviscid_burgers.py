"""The paper's Burgers problem: `w_t + (w²/2)_x = μ₃ exp(μ₂ x)` on [0, 100], with w = 1 at first and μ₁ at x = 0.

The output is `K = ½ ∫∫ w² dx dτ` up to the time t.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.errors import InputError, require_positive
from jnll.problems.problem import CurveProblem, Problem

NAMES, LOWER, UPPER = ("t", "mu1", "mu2", "mu3"), (25, 3, 0.015, 0), (30, 8, 0.06, 0.05)
LENGTH = 100.0

# The profile w as a curve has earlier times, at which the shock is still inside.
PROFILE_LOWER, PROFILE_UPPER = (8, 3, 0.015, 0), (16, 8, 0.03, 0.05)
PROFILE_CELLS, PROFILE_STEP = 250, 0.01


def burgers_problem(dx: float = 0.4, dt: float = 0.01) -> Problem:
    """The problem on another grid. A time step that is unstable anywhere in the box is refused.

    >>> burgers_problem(dt=0.025)
    Traceback (most recent call last):
    jnll.errors.InputError: dt = 0.025 breaks the CFL condition: ...
    """
    require_positive("dx", dx)
    require_positive("dt", dt)
    cells = max(1, round(LENGTH / dx))
    speed = float(_highest_speed(np.array(UPPER[1:]), cells))
    if speed * dt > LENGTH / cells:
        raise InputError(
            f"dt = {dt:g} breaks the CFL condition: waves in the box reach a speed of {speed:.1f}, "
            f"so at dx = {dx:g} the step must be at most {LENGTH / cells / speed:.3g}."
        )
    return Problem(partial(_energy_and_gradient, cells=cells, dt=dt), LOWER, UPPER, NAMES, "K")


def solve(t: Array, mu: Array, cells: int, dt: float, steps: int) -> tuple[Array, Array, Array]:
    """Conservative upwinding to the time t: w at the nodes, K, and the gradient of K.

    `w_μ` follows the paper's sensitivity equations. Steps past t have length zero, so that t can be traced.
    """
    dx, x = LENGTH / cells, jnp.linspace(0, LENGTH, cells + 1)
    growth = jnp.exp(mu[1] * x)
    sources = jnp.stack([mu[2] * growth, 0 * x, x * mu[2] * growth, growth])
    trapezoid = jnp.full(cells + 1, dx).at[jnp.array([0, -1])].set(dx / 2)

    def fluxes(fields: Array) -> Array:
        """w²/2 and w w_μ, which are the integrands of K and K_μ as well."""
        return fields * fields[0] * jnp.array([0.5, 1, 1, 1])[:, None]

    def step(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        fields, power, integrals = carry
        length = jnp.clip(t - index * dt, 0, dt)
        change = sources[:, 1:] - jnp.diff(fluxes(fields), axis=1) / dx
        fields = fields + length * jnp.pad(change, ((0, 0), (1, 0)))
        new_power = fluxes(fields) @ trapezoid
        return fields, new_power, integrals + length * (power + new_power) / 2

    start = jnp.zeros((4, cells + 1)).at[0].set(1).at[0, 0].set(mu[0]).at[1, 0].set(1)
    fields, power, integrals = jax.lax.fori_loop(0, steps, step, (start, fluxes(start) @ trapezoid, jnp.zeros(4)))
    return fields[0], integrals[0], jnp.concatenate([power[:1], integrals[1:]])


def _energy_and_gradient(point: Array, cells: int, dt: float) -> tuple[Array, Array]:
    t, mu = point[0], point[1:]
    _, energy, gradient = solve(t, mu, cells, dt, math.ceil(UPPER[0] / dt))
    solvable = (t >= 0) & (t <= UPPER[0]) & (mu[0] >= 0) & (mu[2] >= 0)
    return jnp.where(solvable & (_highest_speed(mu, cells) * dt <= LENGTH / cells), energy, jnp.nan), gradient


def _highest_speed(mu: Array | np.ndarray, cells: int) -> Array:
    """No wave outruns the steady state at the outflow, where w²/2 has gained all of the source."""
    x = np.linspace(0, LENGTH, cells + 1)[1:]
    return (mu[0] ** 2 + 2 * mu[2] * (math.e ** (mu[1] * x)).sum() * LENGTH / cells) ** 0.5


def _profile(point: Array) -> Array:
    return solve(point[0], point[1:], PROFILE_CELLS, PROFILE_STEP, math.ceil(PROFILE_UPPER[0] / PROFILE_STEP))[0]


burgers = burgers_problem()
shock = CurveProblem(_profile, np.linspace(0, LENGTH, PROFILE_CELLS + 1), PROFILE_LOWER, PROFILE_UPPER, NAMES, "w")
