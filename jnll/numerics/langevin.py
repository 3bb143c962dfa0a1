"""Underdamped Langevin dynamics for unknowns that are standard normal a priori.

The steps are not adjusted by Metropolis' rule, so the draws are approximate.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

FIRST_STEP, LAST_STEP = 0.45, 0.135  # in posterior deviations: long to find the way, then short to be true
PERSISTENCE = 0.97  # of the velocity in one step
RELAXING = 0.8  # of the stiffness in one step
MEMORY = 25  # steps over which the curvature is averaged


class Walker(NamedTuple):
    position: Any
    velocity: Any
    curvature: Any  # the mean squared slope, which in equilibrium is the mean curvature
    stiffness: Any = 0.0  # a curvature to assume at first, so that the first steps do not leave a narrow start


def step(walker: Walker, slope: Array, kick: Array, index: Array, steps: int) -> Walker:
    """One step, given the slope of the negative log likelihood and a standard normal kick."""
    slope = jnp.where(jnp.isfinite(slope), slope, 0) + walker.position  # where the likelihood fails, the prior leads
    curvature = walker.curvature + (slope**2 - walker.curvature) / jnp.minimum(index + 1, MEMORY)
    stride = FIRST_STEP + (LAST_STEP - FIRST_STEP) * jnp.minimum(index / steps, 1)
    length = stride / jnp.sqrt(curvature + walker.stiffness + 1)
    before = walker.velocity - length * slope
    after = PERSISTENCE * before + (1 - PERSISTENCE**2) ** 0.5 * kick
    return Walker(walker.position + length * (before + after) / 2, after, curvature, RELAXING * walker.stiffness)
