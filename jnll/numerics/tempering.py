"""Sequential Monte Carlo on the unit cube, from BlackJAX's parts. A crowd of points feels the likelihood by degrees.

The crowd keeps every piece of a posterior that has several. Its own differences are the proposals (ter Braak, 2006),
so the steps follow the posterior's shape, jump between its pieces, and keep any linear ties that the crowd obeys.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

KEPT = 0.6  # the share of the crowd that each degree leaves effective
MOST_DEGREES = 200
SHORTEST = 0.01  # of a step, as a share of the difference between two points
JUMPS = 0.1  # the share of steps that take the whole difference

LogLikelihood = Callable[[Any, Array], Array]  # of a pytree of settings, and of one point


def tempered(key: Array, likelihood: LogLikelihood, settings: Any, crowd: Array, moves: int) -> tuple[Array, bool]:
    """Points of the posterior from as many of the prior, and whether they felt the whole likelihood."""
    power, logs = 0.0, np.zeros(len(crowd))
    for degree in range(MOST_DEGREES):
        step_key, draw_key = jax.random.split(jax.random.fold_in(key, degree))
        crowd, logs = moved(step_key, likelihood, settings, crowd, power, moves * (power > 0))
        if power >= 1:
            break
        rise, chosen = _next_degree(draw_key, logs, 1 - power)
        crowd, power = crowd[chosen], 1.0 if rise >= 1 - power else power + float(rise)
    return crowd, power >= 1


@partial(jax.jit, static_argnums=1)
def moved(key: Array, likelihood: LogLikelihood, settings: Any, crowd: Array, power: Any, moves: Any) -> tuple:
    """The crowd after Metropolis steps on a power of the likelihood, and its log likelihoods."""
    from blackjax.mcmc import random_walk  # slow to import

    power = jnp.maximum(power, 1e-300)

    def density(point: Array) -> Array:
        log = likelihood(settings, point.clip(0, 1))
        return jnp.where(jnp.all((point >= 0) & (point <= 1)) & ~jnp.isnan(log), power * log, -jnp.inf)

    def move(index: Array, states: Any) -> Any:
        def difference(key: Array, _: Array) -> Array:
            dice = jax.random.uniform(key, (3,))
            one, other = states.position[(dice[:2] * len(crowd)).astype(int)]
            return SHORTEST ** jnp.maximum((dice[2] - JUMPS) / (1 - JUMPS), 0) ** 1.5 * (one - other)

        step = partial(random_walk.build_additive_step(), logdensity_fn=density, random_step=difference)
        return jax.vmap(step)(jax.random.split(jax.random.fold_in(key, index), len(crowd)), states)[0]

    states = jax.lax.fori_loop(0, moves, move, jax.vmap(lambda point: random_walk.init(point, density))(crowd))
    return states.position, states.logdensity / power


@jax.jit
def _next_degree(key: Array, logs: Array, most: Array) -> tuple[Array, Array]:
    """By how much the power can rise, and the points that carry on."""
    from blackjax.smc import ess, resampling

    logs, rises = logs - logs.max(), most * jnp.logspace(-15, 0, 300).at[-1].set(1)
    effective = jax.vmap(lambda rise: ess.ess(rise * logs))(rises)
    rise = jnp.max(rises, where=effective >= KEPT * effective[0], initial=rises[0])
    return rise, resampling.systematic(key, jax.nn.softmax(rise * logs), len(logs))
