"""Adaptive tempered sequential Monte Carlo on the unit cube, from BlackJAX's parts.

The particles keep every piece of a posterior that has several. Their own differences are the proposals
(ter Braak, 2006), so the steps follow the posterior's shape, jump between its pieces, and keep any linear ties.
BlackJAX's assembled kernel would compile the likelihood twice as often, so its solver and resampler are used apart.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.arrays import TINY, Array, Scalar
from jnll.numerics.compiling import OPTIMISED
from jnll.progress import evaluated

EFFECTIVE_SHARE = 0.6  # of the particles, after each rise in the likelihood's power
MOST_STAGES = 200
SHORTEST_STEP = 0.01  # as a share of the difference between two particles
JUMPS = 0.1  # the share of steps that take the whole difference
LEAN_TO_LONG_STEPS = 1.5  # a power on the uniform number that picks a step's length

LogLikelihood = Callable[[Any, Array], Array]  # of a pytree of settings, and of one point


def tempered(
    key: Array, likelihood: LogLikelihood, settings: object, particles: Array, moves: int
) -> tuple[Array, bool]:
    """Particles of the posterior from as many of the prior, and whether they reached the whole likelihood."""
    power = 0.0
    for stage in range(MOST_STAGES):
        move_key, resampling_key = jax.random.split(jax.random.fold_in(key, stage))
        particles, log_likelihoods = moved(move_key, likelihood, settings, particles, power, moves if power else 0)
        evaluated(moves * len(particles))
        if power >= 1:
            break
        rise, survivors = _next_stage(resampling_key, log_likelihoods, 1 - power)
        particles = particles[survivors]
        power = 1.0 if rise >= 1 - power else power + float(rise)
    return particles, power >= 1


@partial(jax.jit, static_argnums=1, compiler_options=OPTIMISED)
def moved(
    key: Array, likelihood: LogLikelihood, settings: object, particles: Array, power: Scalar, moves: int
) -> tuple[Array, Array]:
    """The particles after Metropolis steps on a power of the likelihood, and their log likelihoods."""
    from blackjax.mcmc import random_walk  # slow to import

    power = jnp.maximum(power, TINY)

    def log_density(point: Array) -> Array:
        log_likelihood = likelihood(settings, point.clip(0, 1))
        is_possible = jnp.all((point >= 0) & (point <= 1)) & ~jnp.isnan(log_likelihood)
        return jnp.where(is_possible, power * log_likelihood, -jnp.inf)

    def move(index: Array, states: random_walk.RWState) -> random_walk.RWState:
        def difference(key: Array, _: Array) -> Array:
            uniform = jax.random.uniform(key, (3,))
            one, other = jnp.asarray(states.position)[(uniform[:2] * len(particles)).astype(int)]
            shortness = jnp.maximum((uniform[2] - JUMPS) / (1 - JUMPS), 0) ** LEAN_TO_LONG_STEPS
            return SHORTEST_STEP**shortness * (one - other)

        step = partial(random_walk.build_additive_step(), logdensity_fn=log_density, random_step=difference)
        keys = jax.random.split(jax.random.fold_in(key, index), len(particles))
        return jax.vmap(step)(keys, states)[0]

    states = jax.vmap(lambda point: random_walk.init(point, log_density))(particles)
    states = jax.lax.fori_loop(0, moves, move, states)
    return states.position, states.logdensity / power


@jax.jit
def _next_stage(key: Array, log_likelihoods: Array, most: Array) -> tuple[Array, Array]:
    """By how much the power can rise, and the indices of the particles that carry on."""
    from blackjax.smc import ess, resampling, solver

    is_possible = log_likelihoods > -np.inf
    relative = log_likelihoods - log_likelihoods.max()
    target = EFFECTIVE_SHARE * is_possible.mean()
    finite = jnp.maximum(relative, -1 / TINY)  # the solver starts at a rise of 0, and 0 × ∞ is NaN
    rise = jnp.clip(ess.ess_solver(lambda logs: logs, finite, target, most, solver.dichotomy), TINY, most)
    return rise, resampling.systematic(key, jax.nn.softmax(rise * relative), len(relative))
