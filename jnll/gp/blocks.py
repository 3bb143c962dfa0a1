"""The part of a large table that one step of the sampler sees."""

from typing import NamedTuple

import jax.numpy as jnp

from jnll.gp.likelihood import Subset
from jnll.gp.runs import Runs
from jnll.gp.schedule import BLOCK_COLUMNS, Budget
from jnll.numerics.arrays import ALL, TINY, Array, Index

LEAN = 10.0  # how strongly a block's first rows lean to the neighbours of one run
NEIGHBOURS = 1 / 6  # their share of the block, if there are no gradients
LATENESS = 4  # the power of a chain's progress by which it takes on a large table's weight, which shortens the steps


class Block(NamedTuple):
    rows: Index
    runs: Runs
    subset: Subset


class Shuffle(NamedTuple):
    """Standard normal numbers, which put rows and columns in a random order."""

    rows: Array
    columns: Array


def random_block(runs: Runs, is_good: Array, metric: Array, budget: Budget, shuffle: Shuffle, progress: Array) -> Block:
    """Up to so many derivatives of neighbouring runs, and the values of those and of others.

    The values are weighted up to the whole table. Neighbours' gradients are no fair sample, and get the root of that.
    """
    count, n = runs.x.shape
    width = min(n, BLOCK_COLUMNS)
    gradient_rows = 0 if runs.gradients is None else min(count, budget.values, budget.derivatives // width)
    rows = _rows(runs, metric, shuffle.rows, gradient_rows, budget.values)
    good = runs.keeping(is_good)
    block = good.rows(rows)

    values = good.has_value.sum()
    share_felt = jnp.minimum(budget.values / values, 1) ** (1 - jnp.minimum(progress, 1) ** LATENESS)
    value_weight = _weight(share_felt * values, block.has_value)
    if good.gradients is None or block.gradients is None:
        return Block(rows, block, Subset(0, ALL, value_weight, value_weight))

    columns: Index = ALL
    if width < n:
        columns = _ordered(-shuffle.columns, first=jnp.any(good.gradients.is_known, axis=0))[:width]
    seen = block.gradients.is_known[:gradient_rows, columns]
    gradient_weight = jnp.sqrt(_weight(share_felt * good.gradients.is_known.sum(), seen))
    return Block(rows, block, Subset(gradient_rows, columns, value_weight, gradient_weight))


def _weight(wanted: Array, is_seen: Array) -> Array:
    return jnp.maximum(wanted / jnp.maximum(is_seen.sum(), 1), 1)


def _rows(runs: Runs, metric: Array, noise: Array, gradient_rows: int, size: int) -> Index:
    """First some neighbours, since only they tell noise from signal, and then any others."""
    count = len(runs.y)
    if count <= size and gradient_rows in (0, count):
        return ALL
    is_useful = runs.has_value > 0 if runs.gradients is None else jnp.any(runs.gradients.is_known, axis=1)
    places = runs.x * metric
    centre = places[jnp.argmax(jnp.where(is_useful, jnp.roll(noise, 1), -jnp.inf))]
    distances = jnp.where(is_useful, jnp.sum((places - centre) ** 2, axis=1), jnp.inf)
    rank = jnp.argsort(jnp.argsort(distances)) / jnp.maximum(is_useful.sum(), 1)
    order = _ordered(LEAN * rank + noise, first=is_useful)
    if count <= size:
        return order
    neighbours, others = jnp.split(order, [gradient_rows or int(NEIGHBOURS * size)])
    keys = jnp.roll(noise, 2)
    if runs.fidelities is not None:  # a few fine runs show their level's difference only together
        keys += runs.is_finest * jnp.log(runs.mean(runs.is_finest) + TINY)
    shuffled = others[_ordered(keys[others], first=runs.has_value[others] > 0)]
    return jnp.concatenate([neighbours, shuffled[: size - len(neighbours)]])


def _ordered(keys: Array, first: Array) -> Array:
    """The indices by rising key, with those that are marked before all others."""
    return jnp.argsort(jnp.where(first, keys, keys + jnp.ptp(keys) + 1))
