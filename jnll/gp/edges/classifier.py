"""The edge of a regime, as the zero level set of a function that is drawn from its posterior given each run's side.

A priori the function is nearly a plane in a few inputs, and may have some curvature and a small network besides.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.gp.priors import from_standard, log_normal, normal, size_of
from jnll.gp.runs import Runs, padded
from jnll.gp.validation import FOLDS
from jnll.numerics import langevin
from jnll.numerics.arrays import Array, Scalar, take
from jnll.numerics.compiling import run
from jnll.numerics.loops import Loops

if TYPE_CHECKING:
    from blackjax.mcmc.hmc import HMCState

UNITS = 6  # of the network
SHARPNESS = 60.0  # of the logistic likelihood, over the function's prior standard deviation
FIRST_SHARPNESS = 2.0
SOFTNESS = 3.0  # a draw's chance changes this many times more gently, since a few dozen draws stand for all
WARM_UP = 500  # Langevin steps
SHARPENING = 0.8  # the share of them over which the likelihood grows sharp
TRAJECTORIES = 20
LEAPFROGS = 30  # in each trajectory
LEAPFROG_STEP = 0.15  # in posterior standard deviations: about three trajectories in four are then accepted
KEPT = slice(-13, None, 3)  # five late states of each chain, far enough apart to differ
FEWEST_CHAINS = 2
CHAIN_WORK = 40_000  # rows × inputs × chains, beyond which there are fewer chains
LEAST_VARIANCE = 1e-12


class Level(struct.PyTreeNode):
    """A function of standardised inputs, which is positive beyond the edge."""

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
        """`(draws, ...)` that the points `(..., n)` of the unit box lie beyond the edge."""
        w = (x - self.mean) * self.inverse_deviation
        return jax.nn.sigmoid(SHARPNESS / SOFTNESS * jax.vmap(lambda level: level(w))(self.levels))


class Classified(NamedTuple):
    edge: Edge
    held_out: Array  # (rows,) each run's chance of lying beyond it, by its fold


def classified(key: Array, runs: Runs, folds: Array, most_chains: int, loops: Loops) -> Classified:
    """From `runs.sides` of 0 and 1, at the runs that have a value. `folds` has the fold of each run but the padding."""
    chains = int(np.clip(CHAIN_WORK // runs.x.size, FEWEST_CHAINS, most_chains))
    is_seen = runs.has_value * (padded(folds, len(runs.y)) != np.arange(FOLDS + 1)[:, None])  # the last sees every run
    keys = jax.random.bits(key, (FOLDS + 1, chains, 2), np.uint32)  # raw, since the threads hand on NumPy arrays
    found = loops.map(lambda fold: loops.call(_sampled, *fold, runs), (keys, is_seen))
    return Classified(take(found.edge, -1), found.held_out[folds, np.arange(len(folds))])


def edge_of(runs: Runs, chains: int, stray: float) -> Edge:
    """From all runs, of which this share may lie on either side by chance."""
    keys = np.random.default_rng(0).integers(2**32, size=(chains, 2), dtype=np.uint32)
    return run(_sampled, keys, runs.has_value, runs, stray=stray).edge


def _sampled(keys: Array, is_seen: Array, runs: Runs, stray: float = 0.0) -> Classified:
    """The edge from the runs that are seen, by a chain for each key, and its chances at all the runs."""
    prior = Level.prior(runs.x.shape[1])
    mean = runs.mean(runs.x)
    inverse_deviation = runs.varies / jnp.sqrt(runs.mean((runs.x - mean) ** 2) + LEAST_VARIANCE)
    w = (runs.x - mean) * inverse_deviation

    def level_at(position: Array) -> Level:
        return from_standard(prior, position).among(runs.varies)

    def neg_log_likelihood(position: Array, sharpness: Scalar) -> Array:
        misfits = jax.nn.softplus(-sharpness * (2 * runs.sides - 1) * level_at(position)(w))
        return is_seen @ (-jnp.logaddexp(-misfits, np.log(stray / 2)) if stray else misfits)

    positions = jax.vmap(lambda key: _chain(key, neg_log_likelihood, size_of(prior)))(keys)
    edge = Edge(jax.vmap(level_at)(positions.reshape(-1, size_of(prior))), mean, inverse_deviation)
    return Classified(edge, edge.chances(runs.x).mean(axis=0))


def _chain(key: Array, neg_log_likelihood: Callable[[Array, Scalar], Array], size: int) -> Array:
    """`(draws, size)` of parameters that are standard normal a priori.

    Langevin steps find the edge and the posterior's scales. They linger where it is stiff, and so favour wiggly edges.
    The draws therefore come from Hamiltonian Monte Carlo, which is exact.
    """
    from blackjax import hmc  # slow to import

    def warm_up(state: langevin.State, now: tuple[Array, Array]) -> tuple[langevin.State, None]:
        index, kick = now
        progress = jnp.minimum(index / (SHARPENING * WARM_UP), 1)
        sharpness = FIRST_SHARPNESS * (SHARPNESS / FIRST_SHARPNESS) ** progress
        gradient = jax.grad(neg_log_likelihood)(state.position, sharpness)
        return langevin.step(state, gradient, kick, index, WARM_UP), None

    def log_density(position: Array) -> Array:
        return -neg_log_likelihood(position, SHARPNESS) - position @ position / 2

    kick_key, trajectory_key = jax.random.split(key)
    kicks = jax.random.normal(kick_key, (WARM_UP, size), jnp.float32).astype(float)
    warm, _ = jax.lax.scan(warm_up, langevin.init(jnp.zeros(size)), (jnp.arange(WARM_UP), kicks))
    sampler = hmc(log_density, LEAPFROG_STEP, 1 / (warm.curvature + 1), LEAPFROGS)

    def trajectory(state: "HMCState", key: Array) -> tuple["HMCState", Array]:
        state, _ = sampler.step(key, state)
        return state, state.position

    keys = jax.random.split(trajectory_key, TRAJECTORIES)
    return jax.lax.scan(trajectory, sampler.init(warm.position), keys)[1][KEPT]
