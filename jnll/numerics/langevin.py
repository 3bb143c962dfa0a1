"""Underdamped Langevin dynamics for parameters that are standard normal a priori.

The steps are not adjusted by Metropolis' rule, so the draws are approximate.
"""

from typing import NamedTuple

import jax.numpy as jnp

from jnll.numerics.arrays import Array, Scalar

# In posterior standard deviations: long to find the way, then short to be true.
FIRST_STEP = 0.45
LAST_STEP = 0.135
PERSISTENCE = 0.97  # of the velocity in one step
RELAXING = 0.8  # of the stiffness in one step
MEMORY = 25  # steps over which the curvature is averaged


class State(NamedTuple):
    position: Array
    velocity: Array
    curvature: Array  # the mean squared gradient, which in equilibrium is the mean curvature
    stiffness: Array  # a curvature to assume at first, so that the first steps do not leave a narrow start


def init(position: Array, stiffness: Scalar = 0.0) -> State:
    return State(position, jnp.zeros_like(position), jnp.zeros_like(position), jnp.asarray(stiffness, float))


def step(state: State, likelihood_gradient: Array, kick: Array, index: Array, steps: Array | int) -> State:
    """Step `index` of `steps`, given the gradient of the negative log likelihood and a standard normal kick."""
    is_usable = jnp.isfinite(likelihood_gradient)  # where the likelihood fails, the prior leads
    gradient = jnp.where(is_usable, likelihood_gradient, 0) + state.position
    curvature = state.curvature + (gradient**2 - state.curvature) / jnp.minimum(index + 1, MEMORY)
    stride = FIRST_STEP + (LAST_STEP - FIRST_STEP) * jnp.minimum(index / steps, 1)
    step_size = stride / jnp.sqrt(curvature + state.stiffness + 1)

    pushed = state.velocity - step_size * gradient
    refreshed = PERSISTENCE * pushed + (1 - PERSISTENCE**2) ** 0.5 * kick
    position = state.position + step_size * (pushed + refreshed) / 2
    return State(position, refreshed, curvature, RELAXING * state.stiffness)
