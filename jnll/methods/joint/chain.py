"""One Markov chain: Langevin steps on the unknowns, and Gibbs steps on which runs are bad."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jnll.methods.joint import likelihood, prior
from jnll.methods.joint.bad_runs import good_runs
from jnll.methods.joint.runs import Runs
from jnll.model.process import ALL
from jnll.numerics import langevin

LEG = 25  # steps in one compiled call, and between two states that may be kept
BLOCK_ROWS, BLOCK_COLUMNS = 208, 20  # the most that one step sees, so its cost does not grow
LATENESS = 4  # of a large table's full weight, under which the steps are too short for a chain to travel
LEAN = 10.0  # how strongly a block's gradients lean to the neighbours of one run


class Schedule(NamedTuple):
    legs: int
    fold_legs: int  # for which a chain goes on without a fold's runs
    derivatives: int  # that one step sees


LIGHT = Schedule(24, 4, 120)  # a fold's hundred steps are three times the velocity's memory
HEAVY = Schedule(8, 1, 520)  # many runs resolve detail that a small block takes for noise


def schedule_of(runs: Runs) -> Schedule:
    """Where a step sees only some columns, more steps do more good than larger ones."""
    rows, n = runs.x.shape
    return HEAVY if runs.grad is not None and rows > BLOCK_ROWS and n <= BLOCK_COLUMNS else LIGHT


class State(NamedTuple):
    walker: langevin.Walker
    good: Any  # (rows,)


@jax.jit
def advance(state: State, key: Array, leg: Array, rates: Array, runs: Runs, robust: Array) -> State:
    """The state after the leg with this number."""
    (rows, n), count = runs.x.shape, len(state.walker.position)
    (sloped, width), steps = _block_of_gradients(runs), LEG * schedule_of(runs).legs
    places = runs.x * prior.shares(prior.named(state.walker.position, runs), runs)[0]

    def step(state: State, now: tuple) -> tuple[State, None]:
        index, (kick, coins, dice, column_dice) = now[0], jnp.split(now[1], [count, count + rows, count + 2 * rows])
        kept, block, columns = runs.keeping(state.good), _block_rows(runs, places, dice, sloped), ALL
        if width < n:
            columns = jax.lax.top_k(column_dice + 9 * runs.has_gradient.any(axis=0), width)[1]  # type: ignore[assignment]
        counts = jnp.array([kept.has_value.sum(), 0 if runs.grad is None else kept.has_gradient.sum()])
        counts *= jnp.minimum(BLOCK_ROWS / counts[0], 1) ** (1 - jnp.minimum(index / steps, 1) ** LATENESS)
        slope, z, miss, variance = likelihood.slope(
            state.walker.position, rates, kept.rows(block), sloped, columns, counts
        )
        good = good_runs(z, miss, variance, runs.has_value[block] * robust, coins[block], index / steps)
        return State(langevin.step(state.walker, slope, kick, index, steps), state.good.at[block].set(good)), None

    noise = jax.random.normal(key, (LEG, count + 2 * rows + n), jnp.float32).astype(float)
    return jax.lax.scan(step, state, (leg * LEG + jnp.arange(LEG), noise))[0]


def _block_of_gradients(runs: Runs) -> tuple[int, int]:
    """Its rows and columns."""
    rows, n = runs.x.shape
    if runs.grad is None:
        return 0, n
    width = min(n, BLOCK_COLUMNS)
    return min(rows, BLOCK_ROWS, schedule_of(runs).derivatives // width), width


def _block_rows(runs: Runs, places: Array, dice: Array, sloped: int) -> Any:
    """First some neighbours, since only they tell noise from signal, and then any others."""
    rows = len(runs.y)
    if rows <= BLOCK_ROWS and sloped in (0, rows):
        return ALL
    useful = runs.has_value > 0 if runs.grad is None else runs.has_gradient.any(axis=1)
    centre = places[jnp.argmax(jnp.roll(dice, 1) + 9 * useful)]
    distances = jnp.where(useful, jnp.sum((places - centre) ** 2, axis=1), 1e9)
    rank = jnp.argsort(jnp.argsort(distances)) / useful.sum()
    order = jnp.argsort(LEAN * rank + dice + 99 * ~useful)
    near = sloped or BLOCK_ROWS // 6
    if rows <= BLOCK_ROWS:
        return order
    others = jnp.argsort(jnp.roll(dice, 2)[order[near:]] - 99 * runs.has_value[order[near:]])
    return jnp.concatenate([order[:near], order[near:][others[: BLOCK_ROWS - near]]])
