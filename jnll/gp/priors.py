"""Priors, written as the pytree of hyperparameters with a distribution in the place of each array.

The sampler works on one vector of standard normal numbers, its position. This file converts between the two.
"""

from dataclasses import dataclass
from math import prod
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.arrays import Array, Tree


@dataclass(frozen=True)
class _Distribution:
    mean: float
    deviation: float
    shape: tuple[int, ...]
    is_log: bool


def normal(mean: float, deviation: float, *shape: int) -> Array:
    """Stands for an array of independent normal numbers."""
    return cast(Array, _Distribution(mean, deviation, shape, is_log=False))


def log_normal(mean: float, deviation: float, *shape: int) -> Array:
    """Stands for an array of positive numbers, whose logarithms have this mean and standard deviation."""
    return cast(Array, _Distribution(mean, deviation, shape, is_log=True))


def size_of(prior: object) -> int:
    return sum(prod(distribution.shape) for distribution in jax.tree.leaves(prior))


def entries_of(prior: object, field: object) -> np.ndarray:
    """Which entries of a position belong to this one of the prior's distributions."""
    return np.concatenate([np.full(prod(one.shape), one is field) for one in jax.tree.leaves(prior)])


def from_standard(prior: Tree, position: Array) -> Tree:
    """The hyperparameters that a position stands for."""
    distributions, structure = jax.tree.flatten(prior)
    mean, deviation, is_log = _columns(distributions)
    plain = mean + deviation * position
    values = jnp.where(is_log, jnp.exp(is_log * plain), plain)
    ends = np.cumsum([prod(distribution.shape) for distribution in distributions])
    pieces = zip(jnp.split(values, ends[:-1]), distributions, strict=True)
    return jax.tree.unflatten(structure, [piece.reshape(distribution.shape) for piece, distribution in pieces])


def to_standard(prior: Tree, hyperparameters: Tree) -> Array:
    """The position that stands for the hyperparameters."""
    distributions = jax.tree.leaves(prior)
    mean, deviation, is_log = _columns(distributions)
    pieces = zip(jax.tree.leaves(hyperparameters), distributions, strict=True)
    values = jnp.concatenate([jnp.broadcast_to(piece, distribution.shape).ravel() for piece, distribution in pieces])
    return (jnp.where(is_log, jnp.log(values), values) - mean) / deviation


def _columns(distributions: list[_Distribution]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry of a position: its mean, its standard deviation, and whether they are of a logarithm."""
    counts = [prod(one.shape) for one in distributions]
    return (
        np.repeat([float(one.mean) for one in distributions], counts),
        np.repeat([float(one.deviation) for one in distributions], counts),
        np.repeat([one.is_log for one in distributions], counts),
    )


def odds_to_share(odds: Array) -> Array:
    """A number between 0 and 1. Its prior is stated as log-normal odds."""
    return odds / (1 + odds)
