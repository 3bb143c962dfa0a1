"""The model as a function of one flat vector of parameters, and its derivatives."""

from collections.abc import Callable, Iterable
from functools import cache
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.model.heads import Quadric
from jnll.model.kernel import Readings
from jnll.model.links.bumps import BumpCurve
from jnll.model.maps.chain import Chain
from jnll.model.maps.linear import Linear
from jnll.model.maps.shears import Shears
from jnll.model.maps.warp import DEGREE, Warp
from jnll.numerics.rowwise import in_chunks

WIDTH = 8
WAVES = 12
KNOTS = 24  # they reach five standard deviations of s, well past any unseen point
MOST_INPUTS_TO_MIX = 20  # past this, a free matrix has more parameters than the runs can pin down
MOST_INPUTS_TO_WAVE = 60
LAYER_GROUPS = ("mix", "matrices", "biases", "gains")
LINK_GROUPS = ("trend", "bumps")
CHUNK = 128


@cache
def shapes(n: int) -> dict[str, tuple[int, ...]]:
    """The groups of parameters, in their order in the vector. The link's come last."""
    half_steps = 6 if n <= 60 else 4 if n <= 100 else 2
    layers = {
        "matrices": (half_steps, WIDTH, (n + 1) // 2),
        "biases": (half_steps, WIDTH),
        "gains": (half_steps, WIDTH),
    }
    mix = {"mix": (n, n)} if n <= MOST_INPUTS_TO_MIX else {}
    head = {"c": (n,), "q": (n,), "offset": (), "waves": (n, WAVES * (n <= MOST_INPUTS_TO_WAVE))}
    return {"bend": (n,), "ripple": (n, DEGREE - 1), **mix, **layers, **head, "trend": (3,), "bumps": (KNOTS,)}


def flatten(groups: dict[str, Any], layout: dict[str, tuple[int, ...]]) -> np.ndarray:
    """One vector from the groups, each broadcast to its shape. A missing group is zero."""
    return np.concatenate([np.broadcast_to(groups.get(name, 0), shape).ravel() for name, shape in layout.items()])


def in_groups(names: Iterable[str], n: int) -> np.ndarray:
    """Per parameter, whether it belongs to one of these groups."""
    return flatten(dict.fromkeys(names, 1), shapes(n)) > 0


def unflatten(vector: Any, layout: dict[str, tuple[int, ...]]) -> dict[str, Any]:
    ends = np.cumsum([prod(shape) for shape in layout.values()])
    return {
        name: vector[end - prod(shape) : end].reshape(shape)
        for (name, shape), end in zip(layout.items(), ends, strict=True)
    }


def assemble(groups: dict[str, Any], rotation: Any) -> tuple[Chain, Quadric, BumpCurve]:
    mix = (Linear(groups["mix"]),) if "mix" in groups else ()
    shears = Shears(groups["matrices"], groups["biases"], groups["gains"])
    map = Chain((Warp(groups["bend"], groups["ripple"]), Linear(rotation), *mix, shears))
    return (
        map,
        Quadric(groups["c"], groups["q"], groups["offset"], groups["waves"]),
        BumpCurve(groups["trend"], groups["bumps"]),
    )


class LinkTerms(NamedTuple):
    """The link at each row's s, its first two derivatives, and those of value and slope by its parameters."""

    value: np.ndarray
    slope: np.ndarray
    bend: np.ndarray
    value_by_parameters: np.ndarray
    slope_by_parameters: np.ndarray

    def outputs(self, jets: np.ndarray) -> np.ndarray:
        return np.column_stack([self.value, self.slope[:, None] * jets[:, 1:]])


def coordinate_jets(theta: np.ndarray, rotation: np.ndarray, x: np.ndarray) -> np.ndarray:
    """`(s, ∇s)` at each row, `(rows, 1 + n)`, without any kernel term."""
    return in_chunks(lambda x: _jets(theta, rotation, x), CHUNK, x)


def coordinate_jacobian(theta: np.ndarray, rotation: np.ndarray, x: np.ndarray, readings: Readings) -> np.ndarray:
    """The derivative of each reading of s by the parameters. The link's columns are zero."""
    return in_chunks(lambda *chunk: _jacobian(theta, rotation, *chunk), CHUNK, x[readings.rows], readings.weights)


def link_terms(theta: np.ndarray, s: np.ndarray) -> LinkTerms:
    count = 3 + KNOTS
    table = in_chunks(lambda s: _link_terms(theta[-count:], s), CHUNK, s)
    return LinkTerms(table[:, 0], table[:, 1], table[:, 2], table[:, 3 : 3 + count], table[:, 3 + count :])


def jet(function: Callable[[Array], Array], x: Array) -> Array:
    return jnp.hstack(jax.value_and_grad(function)(x))


def _coordinate(groups: dict[str, Array], rotation: Array, x: Array) -> Array:
    map, head, _ = assemble(groups, rotation)
    return head(map.forward(x), x)[0]


@jax.jit
def _jets(theta: Array, rotation: Array, x: Array) -> Array:
    groups = unflatten(theta, shapes(len(rotation)))
    return jax.vmap(lambda x: jet(lambda x: _coordinate(groups, rotation, x), x))(x)


@jax.jit
def _jacobian(theta: Array, rotation: Array, x: Array, weights: Array) -> Array:
    def reading(groups: dict[str, Array], x: Array, weights: Array) -> Array:
        s, along = jax.jvp(lambda x: _coordinate(groups, rotation, x), (x,), (weights[1:],))
        return weights[0] * s + along

    layout = shapes(len(rotation))
    by_group = jax.vmap(jax.grad(reading), (None, 0, 0))(unflatten(theta, layout), x, weights)
    return jnp.concatenate([by_group[name].reshape(len(x), -1) for name in layout], axis=1)


@jax.jit
def _link_terms(parameters: Array, s: Array) -> Array:
    def value(both: Array) -> Array:
        return BumpCurve(both[1:4], both[4:])(both[:1])

    def terms(s: Array) -> Array:
        both = jnp.hstack([s, parameters])
        (height, first), (_, second) = jax.jvp(jax.value_and_grad(value), (both,), (np.eye(len(both))[0],))
        return jnp.hstack([height, first[0], second[0], first[1:], second[1:]])

    return jax.vmap(terms)(s)
