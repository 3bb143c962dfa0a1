"""The edge of a regime, as the zero level set of a function that is drawn from its posterior given each run's side.

A priori the function is nearly a plane in a few inputs, and may have some curvature and a small network besides.
"""

from math import prod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.gp.priors import from_standard, log_normal, normal, size_of
from jnll.gp.runs import Runs
from jnll.gp.validation import FOLDS
from jnll.numerics import langevin
from jnll.numerics.arrays import Array

UNITS = 6  # of the network
SHARPNESS = 60.0  # of the logistic likelihood, over the function's prior standard deviation
FIRST_SHARPNESS = 2.0
SOFTNESS = 3.0  # a draw's chance changes this many times more gently, since a few dozen draws stand for all
LEG = 100  # steps between two states that may be kept
LEGS = 10
KEPT = 5  # the last states of each chain
SHARPENING = 0.4  # the share of a chain over which the likelihood grows sharp
CHAINS = (2, 12)  # at least and at most
CHAIN_WORK = 40_000  # rows × inputs × chains, beyond which there are fewer chains
LEAST_VARIANCE = 1e-12


class Level(struct.PyTreeNode):
    """A function of standardised inputs, which is positive in the second regime."""

    offset: Array
    relevance: Array  # (n,)
    slopes: Array  # (n,)
    curvatures: Array  # (n,)
    bowl: Array  # a curvature that all inputs share, so that a closed edge is as likely as an open one
    curvature_size: Array
    hidden_weights: Array  # (n, units)
    hidden_offsets: Array  # (units,)
    outer_weights: Array  # (units,)
    network_size: Array

    @classmethod
    def prior(cls, inputs: int) -> Self:
        return cls(
            offset=normal(0, 1),
            relevance=log_normal(0, 1.5, inputs),
            slopes=normal(0, 1, inputs),
            curvatures=normal(0, 0.5, inputs),
            bowl=normal(0, 0.5),
            curvature_size=log_normal(-2, 1.5),
            hidden_weights=normal(0, 1.2, inputs, UNITS),
            hidden_offsets=normal(0, 1, UNITS),
            outer_weights=normal(0, UNITS**-0.5, UNITS),
            network_size=log_normal(-2.5, 1.5),
        )

    def among(self, varies: Array) -> Self:
        relevance = self.relevance * varies
        return self.replace(relevance=relevance / jnp.linalg.norm(relevance))

    def __call__(self, w: Array) -> Array:
        """At the points `(..., n)`."""
        plane = self.offset + w @ (self.relevance * self.slopes)
        squares = (w**2 - 1) @ (self.relevance * (self.curvatures + self.bowl))
        network = jnp.tanh(w @ (self.relevance[:, None] * self.hidden_weights) + self.hidden_offsets)
        return plane + self.curvature_size * squares + self.network_size * (network @ self.outer_weights)


class Edge(struct.PyTreeNode):
    levels: Level  # stacked draws
    mean: Array  # (n,) of the runs' inputs
    inverse_deviation: Array  # (n,)

    def chances(self, x: Array) -> Array:
        """`(draws, ...)` that the points `(..., n)` of the unit box lie in the second regime."""
        w = (x - self.mean) * self.inverse_deviation
        return jax.nn.sigmoid(SHARPNESS / SOFTNESS * jax.vmap(lambda level: level(w))(self.levels))


class Classified(NamedTuple):
    edge: Edge
    held_out: Array  # (rows,) each run's chance of the second regime, by its fold
    at_probes: Array


@jax.jit
def classified(key: Array, runs: Runs, folds: Array, probes: Array) -> Classified:
    """From `runs.sides`, at the runs that have a value."""
    n = runs.x.shape[1]
    prior = Level.prior(n)
    mean = runs.mean(runs.x)
    inverse_deviation = runs.varies / jnp.sqrt(runs.mean((runs.x - mean) ** 2) + LEAST_VARIANCE)
    w = (runs.x - mean) * inverse_deviation

    def level_at(position: Array) -> Level:
        return from_standard(prior, position).among(runs.varies)

    def neg_log_likelihood(position: Array, is_seen: Array, sharpness: Array) -> Array:
        return is_seen @ jax.nn.softplus(-sharpness * (2 * runs.sides - 1) * level_at(position)(w))

    def chain(key: Array, is_seen: Array) -> Array:
        def step(state: langevin.State, now: tuple[Array, Array]) -> tuple[langevin.State, None]:
            index, kick = now
            progress = jnp.minimum(index / (SHARPENING * LEG * LEGS), 1)
            sharpness = FIRST_SHARPNESS * (SHARPNESS / FIRST_SHARPNESS) ** progress
            gradient = jax.grad(neg_log_likelihood)(state.position, is_seen, sharpness)
            return langevin.step(state, gradient, kick, index, LEG * LEGS), None

        def leg(state: langevin.State, number: Array) -> tuple[langevin.State, Array]:
            kicks = jax.random.normal(jax.random.fold_in(key, number), (LEG, size_of(prior)), jnp.float32)
            state = jax.lax.scan(step, state, (number * LEG + jnp.arange(LEG), kicks.astype(float)))[0]
            return state, state.position

        return jax.lax.scan(leg, langevin.init(jnp.zeros(size_of(prior))), jnp.arange(LEGS))[1][-KEPT:]

    def edge_from(key: Array, is_seen: Array) -> Edge:
        keys = jax.random.split(key, int(np.clip(CHAIN_WORK // prod(runs.x.shape), *CHAINS)))
        positions = jax.vmap(chain, (0, None))(keys, is_seen)
        return Edge(jax.vmap(level_at)(positions.reshape(-1, size_of(prior))), mean, inverse_deviation)

    # The last of these sees every run.
    edges = jax.vmap(edge_from)(jax.random.split(key, FOLDS + 1), runs.has_value * (folds != np.c_[: FOLDS + 1]))
    by_fold = jax.vmap(lambda edge: edge.chances(runs.x).mean(axis=0))(edges)
    whole = jax.tree.map(lambda leaf: leaf[-1], edges)
    return Classified(whole, by_fold[folds, jnp.arange(len(folds))], whole.chances(probes).mean(axis=0))
