"""One Markov chain: Langevin steps on the hyperparameters, and Gibbs steps on which runs are outliers."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.gp.blocks import Shuffle, random_block
from jnll.gp.hyperparameters import Prior
from jnll.gp.likelihood import likelihood_gradient
from jnll.gp.outliers import CHANCE, sample_good_runs
from jnll.gp.runs import Runs
from jnll.gp.schedule import LEG, Budget
from jnll.numerics import langevin
from jnll.numerics.arrays import Array

FAILED = 10.0  # the negative log likelihood that stands for a step whose factorisation failed


class State(NamedTuple):
    langevin: langevin.State
    is_good: Array  # (rows,) 0 for a run that is taken as an outlier
    neg_log_likelihood: Array  # per observation, on average over the last leg


class Leg(NamedTuple):
    key: Array
    number: Array
    total: Array  # of legs in the whole chain
    is_held: Array


def advance(state: State, leg: Leg, prior: Prior, runs: Runs, is_robust: Array, budget: Budget) -> State:
    """The state after one more leg, whose steps each see a block of that size."""
    rows, n = runs.x.shape
    steps = LEG * leg.total
    metric = prior.at(state.langevin.position, runs).kernel.metric(runs.relevance)
    sizes = [len(state.langevin.position), rows, rows, n]
    is_free = ~(leg.is_held & prior.held_at_first(runs))

    def step(state: State, now: tuple[Array, Array]) -> tuple[State, None]:
        index, normal = now
        kick, for_outliers, for_rows, for_columns = jnp.split(normal, np.cumsum(sizes[:-1]))
        progress = index / steps
        block = random_block(runs, state.is_good, metric, budget, Shuffle(for_rows, for_columns), progress)
        gradient, residuals, of_good = likelihood_gradient(state.langevin.position, prior, block.runs, block.subset)
        is_judged = runs.may_be_outlier[block.rows] * is_robust
        is_good = sample_good_runs(residuals, is_judged, for_outliers[block.rows], progress)
        moved = langevin.step(state.langevin, gradient, kick, index, steps)
        moved = moved._replace(position=is_free * moved.position, velocity=is_free * moved.velocity)
        of_outliers = -np.log(CHANCE) * runs.mean(1 - state.is_good)
        total = state.neg_log_likelihood + (jnp.nan_to_num(of_good, nan=FAILED) + of_outliers) / LEG
        return State(moved, jnp.asarray(state.is_good).at[block.rows].set(is_good), total), None

    normal = jax.random.normal(leg.key, (LEG, sum(sizes)), jnp.float32).astype(float)
    start = state._replace(neg_log_likelihood=jnp.zeros(()))
    return jax.lax.scan(step, start, (leg.number * LEG + jnp.arange(LEG), normal))[0]
