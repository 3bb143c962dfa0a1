"""The prior. Every unknown is a standard normal, and this file turns them into warps, a kernel and noise levels."""

from functools import cache
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.methods.joint.runs import Runs
from jnll.model.kernel import Kernel, Radial
from jnll.model.maps.warp import WAVES, Warp

COORDINATES = 3
INPUT_WAVES = 3  # an input's warp has fewer than the output's


class Normal(NamedTuple):
    mean: float
    deviation: float
    shape: tuple[int, ...] = ()


@cache
def unknowns(n: int, gradients: bool) -> dict[str, Normal]:
    """For n inputs. A name in capitals is of a positive number, whose logarithm is normal."""
    kernel = {
        "RELEVANCE": Normal(0, 1.5, (n,)),  # of each input, to all terms
        "SHARES": Normal(0, 0.7, (3, n)),  # how the near, linear and quadratic terms depart from that
        "directions": Normal(0, 1, (n, COORDINATES)),
        "bowl": Normal(0, 0.2, (n,)),
        "REACH": Normal(-1, 1, (COORDINATES,)),  # one over the length along each learned coordinate
        "RATE": Normal(-0.5, 1),  # one over the length of the near term
        **{"LINEAR": Normal(-1, 3), "QUADRATIC": Normal(-1.5, 1.5), "NEAR": Normal(1, 4), "RIDGE": Normal(-1.4, 3)},
        **{"NEAR_TAIL": Normal(-3, 3), "RIDGE_TAIL": Normal(-0.5, 1.5)},  # as odds
        "NOISE": Normal(-6, 3),
    }
    warps = {
        "rates": Normal(0, 1, (n + 1,)),  # the last is the output's
        "waves": Normal(0, 1, (WAVES, n + 1)),
        "STRENGTHS": Normal(-2, 2.5, (3,)),  # as odds, so that each part of the warps can shrink to nothing
    }
    errors = {
        **{"SLIP": Normal(-6, 4), "BIAS": Normal(-6, 4)},  # rough and smooth, as shares of the squared gradients
        "SLIPS": Normal(0, 1.4, (n,)),  # how each column departs from those
        "growth": Normal(0.5, 0.5),  # the power of a row's squared gradient that its noise grows with
        "BIAS_RATE": Normal(-0.5, 1),
    }
    return kernel | warps | (errors if gradients else {})


def flatten(parts: dict[str, Any], runs: Runs) -> Array:
    """One vector of unknowns from some of them by name. The rest are 0."""
    return jnp.concatenate(
        [jnp.broadcast_to(parts.get(name, 0.0), one.shape).ravel() for name, one in _of(runs).items()]
    )


def named(position: Array, runs: Runs) -> dict[str, Array]:
    """The hyperparameters that a vector of unknowns stands for."""
    table = _of(runs)
    counts = [prod(one.shape) for one in table.values()]
    mean, deviation, positive = np.repeat([(*one[:2], name.isupper()) for name, one in table.items()], counts, axis=0).T
    plain = mean + deviation * position
    parts = jnp.split(jnp.where(positive > 0, jnp.exp(positive * plain), plain), np.cumsum(counts)[:-1])
    return {name: part.reshape(one.shape) for (name, one), part in zip(table.items(), parts, strict=True)}


def warp(p: dict[str, Array], rates: Array) -> Warp:
    """Of the inputs and the output together. `rates` are where a chain expects their logarithms."""
    is_input, order = np.arange(len(rates)) < len(rates) - 1, np.arange(1, WAVES + 1)[:, None]
    input_waves, output_waves, input_rates = jnp.split(3 * p["STRENGTHS"] / (1 + p["STRENGTHS"]), 3)
    rate = rates + jnp.where(is_input, 0.15 * input_rates, 1) * p["rates"]
    waves = jnp.where(is_input, 0.2 * input_waves * (order <= INPUT_WAVES), output_waves) * p["waves"] / order**2
    room = jnp.sqrt(1 + jnp.sqrt(waves**2 + 1e-6).sum(axis=0) ** 2)  # so that the warp keeps rising
    return Warp(rate + 2e-3 * (abs(rate) < 1e-3), waves / room)


def shares(p: dict[str, Array], runs: Runs) -> list[Array]:
    """Unit vectors that weigh the inputs in the near, linear and quadratic terms."""
    weights = p["RELEVANCE"] * p["SHARES"] * runs.relevance
    return list(jnp.unstack(weights / jnp.linalg.norm(weights, axis=1, keepdims=True)))


def kernel(p: dict[str, Array], runs: Runs) -> Kernel:
    near, linear, quadratic = shares(p, runs)
    return Kernel(
        linear=p["LINEAR"] * linear**2,
        quadratic=p["QUADRATIC"] * quadratic / quadratic.sum(),
        lengths=p["RATE"] * near,
        directions=linear[:, None] * p["directions"] * p["REACH"],
        bowl=linear * p["bowl"] * p["REACH"][0],
        near=Radial(p["NEAR"], p["NEAR_TAIL"] / (1 + p["NEAR_TAIL"])),
        ridge=Radial(p["RIDGE"], p["RIDGE_TAIL"] / (1 + p["RIDGE_TAIL"])),
    )


def _of(runs: Runs) -> dict[str, Normal]:
    return unknowns(runs.x.shape[1], runs.grad is not None)
