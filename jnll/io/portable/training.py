"""A small network learns a model's predictions, with more effort until its gap from them is small enough."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.io.portable.copy import DEPTH, Network, Part
from jnll.numerics import muon
from jnll.numerics.arrays import TINY, Array
from jnll.numerics.loops import Loops

AXIS_SIZE = 6.0  # the places' half-width, since a curve varies faster along its axis than with the inputs
DECADE = 10  # the ratio of a positive output's ends from which its logarithm is learned
LOW_END = 0.1  # the weight of such an output's relative error, beside its absolute one
MOST_COMPONENTS = 64  # of many columns


class Effort(NamedTuple):
    width: int
    steps: int


EFFORTS = (Effort(48, 6000), Effort(48, 24_000), Effort(96, 32_000), Effort(160, 48_000))
ROUGHLY = (Effort(16, 1500),)


class _Examples(NamedTuple):
    """Standardised, in float32."""

    features: Array  # (rows, features)
    y: Array  # (rows, columns)
    sides: Array  # 1 where a value is on a ceiling, so that more is as good; -1 on a floor
    weights: Array  # (rows, 1) of the residuals
    places: Array | None  # (columns,)


def attempts(
    features: np.ndarray,
    y: np.ndarray,
    axis: np.ndarray | None,
    tolerance: float,
    efforts: tuple[Effort, ...],
    loops: Loops,
) -> Iterator[Part]:
    """Ever closer copies of `y (rows, columns)`. A curve has its unit `axis`. The tolerance picks the form."""
    lowest, highest = y.min(axis=0), y.max(axis=0)
    on_floor, on_ceiling = (np.where(np.sum(y == end, axis=0) > 1, y == end, False) for end in (lowest, highest))
    keeps_sign = y.shape[1] > 1
    floors = np.where(on_floor.any(axis=0), lowest, 0 if keeps_sign and y.min() >= 0 else -np.inf)
    ceilings = np.where(on_ceiling.any(axis=0), highest, 0 if keeps_sign and y.max() <= 0 else np.inf)

    is_log = bool(y.shape[1] == 1 and 0 < DECADE * y.min() < y.max())
    plain = np.log(y) if is_log else y
    offsets, spreads = plain.mean(axis=0), plain.std(axis=0)
    scales = spreads if axis is None else np.full(len(spreads), np.sqrt(np.mean(spreads**2)))
    standard = (plain - offsets) / (scales + TINY)
    weights = np.hypot(y / np.sqrt(np.mean(y**2)), LOW_END) if is_log else np.ones((len(y), 1))
    sides, places, directions = 1.0 * on_ceiling - on_floor, None, np.eye(1)

    if y.shape[1] > 1:
        directions = np.linalg.svd(standard[: 16 * MOST_COMPONENTS], full_matrices=False)[2][:MOST_COMPONENTS]
        left = np.sqrt(np.mean(((standard - standard @ directions.T @ directions) * scales) ** 2))
        if axis is not None and left > tolerance / 2:  # a feature moves, which no basis follows
            places, directions = AXIS_SIZE * (2 * axis - 1), np.eye(1)
            offsets, standard = np.full(len(axis), y.mean()), (y - y.mean()) / (scales + TINY)
        else:
            standard = standard @ directions.T / np.sqrt(y.shape[1])
            sides, directions = 0 * standard, directions * np.sqrt(y.shape[1])
    examples = jax.tree.map(np.float32, _Examples(features, standard, sides, weights, places))

    for effort in efforts if spreads.any() else ROUGHLY:
        sizes = (features.shape[1] + (places is not None), *[effort.width] * DEPTH, len(directions))
        network = jax.tree.map(lambda leaf: np.asarray(leaf, float), _trained(examples, sizes, effort.steps, loops))
        last = (*network.matrices[:-1], network.matrices[-1] @ directions)
        network = Network(last, (*network.biases[:-1], network.biases[-1] @ directions), places)
        yield Part(network, offsets, scales, is_log, floors, ceilings)


def _trained(examples: _Examples, sizes: tuple[int, ...], steps: int, loops: Loops) -> Network:
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=shape) / np.sqrt(shape[0]) for shape in pairwise(sizes)]
    start = Network((*matrices[:-1], 0 * matrices[-1]), tuple(rng.normal(0, 0.5, size) for size in sizes[1:]))
    recipe = muon.Recipe(_loss, batch=256, rate=0.01)
    return muon.trained(
        jax.random.key(0), jax.tree.map(np.float32, start), examples, examples.y.size, steps, recipe, loops
    )


def _loss(network: Network, examples: _Examples, picks: Array) -> Array:
    rows, columns = jnp.divmod(picks, examples.y.shape[1])
    inputs, y, sides = examples.features[rows], examples.y[rows], examples.sides[rows]
    if examples.places is not None:
        inputs = jnp.column_stack([inputs, examples.places[columns]])
        y, sides = (whole[rows, columns][:, None] for whole in (examples.y, examples.sides))
    residuals = network.plain(inputs) - y
    return muon.root_mean((jnp.where(sides * residuals > 0, 0, residuals) * examples.weights[rows]) ** 2)
