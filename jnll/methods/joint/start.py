"""Where the chains start, and which logarithms each expects."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.methods.joint import prior
from jnll.methods.joint.chain import State
from jnll.methods.joint.likelihood import warped
from jnll.methods.joint.runs import Runs
from jnll.numerics.langevin import Walker
from jnll.numerics.precision import rounded
from jnll.numerics.rowwise import namespace

SKEWED = 1.0  # a rate from which the runs alone call for a logarithm
CHANCE_SKEW = 4.0  # over the root of the rows: about 2.5 standard errors of that rate
PLAUSIBLE = 1.5  # how far the exact logarithm's rate may lie from what the runs' skew suggests


class Hunch(NamedTuple):
    input_logs: Any
    output_log: Any
    quadric: Any  # whether the first learned coordinate starts as nearly all there is


HUNCHES = Hunch(*np.array([[0, 0, 1], [1, 1, 0], [0, 1, 0], [1, 1, 1]], float).T)  # one for each chain


def expected_rates(runs: Runs, zeros: Any) -> Any:
    """The rates `(chains, n + 1)` that the warps' priors centre on. `zeros` is where each variable's 0 lies."""
    xp = namespace(runs, zeros)
    both = xp.where(runs.has_value[:, None] > 0, xp.column_stack([runs.x, runs.y]), np.nan)
    low, width = xp.nanmin(both, axis=0), xp.nanmax(both, axis=0) - xp.nanmin(both, axis=0)
    middle = (xp.nanquantile(both, np.linspace(0.3, 0.7, 5), axis=0).mean(axis=0) - low) / xp.where(width > 0, width, 1)
    skew = -2 * xp.arctanh(xp.clip(2 * middle - 1, -0.99, 0.99))
    skew = skew * (abs(skew) > xp.maximum(SKEWED, CHANCE_SKEW / xp.sqrt(runs.has_value.sum()))) * (width > 0)
    one_sign = abs(zeros - 0.5) > 0.5 + 1e-9
    log = one_sign * xp.arctanh(1 / xp.where(one_sign, 1 - 2 * zeros, 2))
    wanted = np.column_stack([np.tile(HUNCHES.input_logs, (runs.x.shape[1], 1)).T, HUNCHES.output_log])
    decades = (skew * log > 0) & (abs(log) > abs(skew)) & (abs(skew) > 4)  # past this, the skew tells no more
    return rounded(xp.where((abs(log - skew) < xp.where(wanted, PLAUSIBLE, skew != 0)) | decades, log, skew))


@jax.jit
def first_state(key: Array, rates: Array, runs: Runs, quadric: Array) -> State:
    position, misalignment = _first_position(key, rates, runs, quadric)
    return State(
        Walker(position, 0 * position, 0 * position, jnp.asarray(1 / misalignment, float)), 1 + 0 * runs.has_value
    )


def _first_position(key: Array, rates: Array, runs: Runs, quadric: Array) -> tuple[Array, Any]:
    """The centre of the prior, but for the learned coordinates.

    With gradients, the first is the quadric whose normals line up best with them, which is what NLL's loss asks of
    a coordinate. The others come from the active subspace. On that hunch, all else starts as small as the
    misalignment, which is returned too.
    """
    n, centre = runs.x.shape[1], prior.flatten({}, runs)
    if runs.grad is None:
        return prior.flatten({"directions": 0.5 * jax.random.normal(key, (n, prior.COORDINATES))}, runs), 1.0
    table, seen = prior.unknowns(n, True), warped(centre, rates, runs)
    grad = seen.grad * runs.has_gradient
    squares = jnp.sum(grad**2, axis=0) / (runs.has_gradient.sum(axis=0) + 1e-9)
    relevance = jnp.where(runs.has_gradient.any(axis=0), jnp.log(squares / (squares.mean() + 1e-300) + 1e-4) / 4, 0)
    share = jnp.exp(relevance) / jnp.linalg.norm(jnp.exp(relevance) * runs.varies)

    def leading(vectors: Array) -> Array:
        return jnp.linalg.eigh(vectors.T @ vectors)[1][:, -1 - np.arange(prior.COORDINATES) % vectors.shape[1]]

    normals = grad / (jnp.linalg.norm(grad, axis=1, keepdims=True) + 1e-30)
    terms = jnp.column_stack([normals, normals * seen.w])
    linear, squared = jnp.split(leading(terms)[:, 0], 2)
    own = (linear + squared * seen.w) * runs.has_gradient
    misalignment = jnp.clip(1 - jnp.sum(jnp.sum(own * normals, axis=1) ** 2) / (jnp.sum(own**2) + 1e-30), 1e-6, 1)
    directions = leading(normals).at[:, 0].set(linear) / share[:, None]
    bowl = squared / (2 * table["bowl"].deviation * share)
    first = np.arange(prior.COORDINATES) == 0
    shrink = jnp.minimum(1, jnp.sqrt(n / jnp.maximum(jnp.sum(directions**2, axis=0), first * (bowl @ bowl) / 2)))
    small = jnp.log(misalignment)
    logs = {"LINEAR": small - 3, "NEAR": small - 3, "SLIP": small - 3, "BIAS": small - 3, "NOISE": small - 6}
    logs |= {"QUADRATIC": small / 2 - 2, "STRENGTHS": small / 2, "REACH": jnp.where(first, 0, small / 2 - 3)}
    parts = {name: quadric * (value - table[name].mean) / table[name].deviation for name, value in logs.items()}
    parts["RELEVANCE"] = (relevance - relevance.mean()) / table["RELEVANCE"].deviation
    parts |= {"directions": directions * shrink, "bowl": bowl * shrink[0]}
    return prior.flatten(parts, runs), misalignment**quadric
