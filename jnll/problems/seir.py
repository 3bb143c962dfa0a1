"""The Ebola model of Diaz, Constantine, Kalmbach, Jones and Pankavich (2018), with their box for Liberia.

A state holds the shares of the population in S, E, I, H, R_I, R_B and R_R. The parameters are in the
order of `NAMES`, with rates per day.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.problems.problem import CurveProblem, Problem

__all__ = ["BASELINE", "NAMES", "START", "rates", "reproduction_number", "solve", "solve_with_sensitivities"]

NAMES = ("beta1", "beta2", "beta3", "rho1", "gamma1", "gamma2", "omega", "psi")
LOWER = (0.1, 0.1, 0.05, 0.41, 0.0276, 0.081, 0.25, 0.0833)
UPPER = (0.4, 0.4, 0.2, 1.0, 0.1702, 0.21, 0.5, 0.7)
BASELINE = (0.376, 0.135, 0.163, 0.98, 0.0542, 0.174, 0.325, 0.5)
START = (0.999, 0.0, 0.001, 0.0, 0.0, 0.0, 0.0)
DELTA, RHO2 = 1 / 9, 0.88
DAYS = np.linspace(0, 300, 151)  # of the outbreak as a curve


def reproduction_number(parameters: Array) -> Array:
    """R0 for parameters `(8,)`.

    >>> round(float(reproduction_number(jnp.array(BASELINE))), 3)
    1.563
    """
    beta1, beta2, beta3, rho1, gamma1, gamma2, omega, psi = parameters
    return (beta1 + beta2 * rho1 * gamma1 / omega + beta3 * psi / gamma2) / (gamma1 + psi)


def rates(state: Array, parameters: Array) -> Array:
    """The change of the state per day, `(7,)`."""
    susceptible, exposed, infected, in_hospital, unburied = state[:5]
    beta1, beta2, beta3, rho1, gamma1, gamma2, omega, psi = parameters
    infections = susceptible * (beta1 * infected + beta2 * unburied + beta3 * in_hospital)
    return jnp.stack(
        [
            -infections,
            infections - DELTA * exposed,
            DELTA * exposed - (gamma1 + psi) * infected,
            psi * infected - gamma2 * in_hospital,
            rho1 * gamma1 * infected - omega * unburied,
            omega * unburied + RHO2 * gamma2 * in_hospital,
            (1 - rho1) * gamma1 * infected + (1 - RHO2) * gamma2 * in_hospital,
        ]
    )


def solve(parameters: Any, days: Any, start: Any = START) -> Array:
    """The states `(len(days), 7)` on the given days, counted from 0.

    >>> solve(BASELINE, [0, 50, 100]).shape
    (3, 7)
    """
    return _integrate(rates, jnp.asarray(start, float), parameters, days)


def solve_with_sensitivities(parameters: Any, days: Any, start: Any = START) -> tuple[Array, Array]:
    """The states, and their derivatives `(len(days), 7, 8)` by the forward sensitivity equations."""

    def extended_rates(extended: tuple[Array, Array], parameters: Array) -> tuple[Array, Array]:
        state, sensitivities = extended
        by_state, by_parameters = jax.jacfwd(rates, argnums=(0, 1))(state, parameters)
        return rates(state, parameters), by_state @ sensitivities + by_parameters

    return _integrate(extended_rates, (jnp.asarray(start, float), jnp.zeros((7, 8))), parameters, days)


def _integrate(field: Any, start: Any, parameters: Any, days: Any, is_forward: bool = False) -> Any:
    import diffrax  # slow to import, and R0 does without

    days = jnp.atleast_1d(jnp.asarray(days, float))
    tolerance = 1e-9 if days.dtype == jnp.float64 else 1e-6
    return diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, state, parameters: field(state, parameters)),
        diffrax.Tsit5(),
        t0=0.0,
        t1=days[-1],
        dt0=0.1,
        y0=start,
        args=jnp.asarray(parameters, float),
        saveat=diffrax.SaveAt(ts=days),
        stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=1e-3 * tolerance),
        adjoint=diffrax.ForwardMode() if is_forward else diffrax.RecursiveCheckpointAdjoint(),
    ).ys


def _deaths(parameters: Array) -> tuple[Array, Array]:
    """The share of the population that has died by day 100, buried or not."""
    states, sensitivities = solve_with_sensitivities(parameters, days=100.0)
    return states[0, 4:6].sum(), sensitivities[0, 4:6].sum(axis=0)


def _infected(parameters: Array) -> Array:
    return _integrate(rates, jnp.asarray(START), parameters, DAYS, is_forward=True)[:, 2]


# In this part of the box the outbreak takes off, and peaks within the days of the curve.
outbreak = CurveProblem(
    _infected,
    DAYS,
    lower=(0.3, 0.1, 0.1, 0.41, 0.0276, 0.081, 0.25, 0.0833),
    upper=(0.4, 0.4, 0.2, 1.0, 0.1, 0.15, 0.5, 0.3),
    names=NAMES,
    target="infected",
)
r0 = Problem(reproduction_number, LOWER, UPPER, NAMES, "R0")
deaths = Problem(_deaths, LOWER, UPPER, NAMES, "deaths")
