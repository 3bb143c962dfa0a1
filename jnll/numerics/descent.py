"""Gradient descent with optax: many steps per compiled call, data-parallel over a mesh."""

from functools import partial
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import optax
from jax.sharding import Mesh, PartitionSpec

from jnll.numerics.arrays import Array
from jnll.numerics.compiling import for_products
from jnll.numerics.tiles import AXIS, TILE_SPEC, Tiles

EVERYWHERE = PartitionSpec()
KEPT_BYTES = 3e8  # per device: about what JAX itself takes, so a fit's memory at most doubles


class Objective(Protocol):
    """A hashable loss that is a function of sums over rows, so that tiles and devices can share the work."""

    @property
    def linear(self) -> bool:
        """Whether `total` is linear in the sums. If not, no tile's gradient can start until all have their sums."""

    def sums(self, params: Any, tile: Tiles) -> Array: ...

    def total(self, sums: Array, rows: Array) -> Array: ...


@partial(jax.jit, static_argnums=(0, 1))
def loss(objective: Objective, mesh: Mesh | None, params: Any, data: Tiles, rows: float) -> Array:
    """The loss over all batches, as if they held so many rows: a loss that is no mean depends on their number."""

    def on_device(params: Any, data: Tiles) -> tuple[Array, Array]:
        return _sums(objective, params, jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), data))

    sums, own_rows = _sharded(on_device, mesh)(params, data)
    return objective.total(sums * (rows / own_rows), jnp.asarray(rows, own_rows.dtype))


def steps(
    objective: Objective,
    optimizer: optax.GradientTransformation,
    mesh: Mesh | None,
    state: Any,
    data: Tiles,
    span: Array,
) -> Any:
    """`state = (params, optimizer state)` after the steps `range(*span)`, which cycle through the batches."""
    update = optax.with_extra_args_support(optimizer).update

    def on_device(shared: tuple, data: Tiles) -> Any:
        def step(index: Array, state: tuple) -> tuple:
            params, optimizer_state = state
            batch = jax.tree.map(lambda array: array[index % len(array)], data)
            value, slope = _value_and_slope(objective, params, batch)
            extras = {"value": value, "grad": slope, "value_fn": partial(_differentiable, objective, batch)}
            updates, optimizer_state = update(slope, optimizer_state, params, **extras)
            return optax.apply_updates(params, updates), optimizer_state

        state, (first, last) = shared
        return jax.lax.fori_loop(first, last, step, state)

    return _sharded(on_device, mesh)((state, span), data)


def descender(product_size: float = float("inf")) -> jax.stages.Wrapped:
    """`steps`, compiled for matrix products of at most so many multiplications."""
    return for_products(steps, (0, 1, 2), product_size)


def _sharded(function: Any, mesh: Mesh | None) -> Any:
    if mesh is None:  # an axis of one, for the sums to run over
        alone = jax.vmap(lambda _, *arguments: function(*arguments), (0, None, None), None, AXIS)
        return partial(alone, jnp.zeros(1))
    return jax.shard_map(function, mesh=mesh, in_specs=(EVERYWHERE, TILE_SPEC), out_specs=EVERYWHERE, check_vma=False)


def _over_tiles(function: Any, batch: Tiles) -> Any:
    """The sum of `function(tile)` over all tiles on all devices."""
    first = jax.tree.map(lambda array: array[0], batch)
    if len(batch.present) == 1:
        return jax.lax.psum(function(first), AXIS)
    zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, first))
    sums = jax.lax.scan(lambda sums, tile: (jax.tree.map(jnp.add, sums, function(tile)), None), zeros, batch)[0]
    return jax.lax.psum(sums, AXIS)


def _sums(objective: Objective, params: Any, batch: Tiles) -> tuple[Array, Array]:
    """The objective's sums, and the number of rows."""
    return _over_tiles(lambda tile: (objective.sums(params, tile), tile.present.sum()), batch)


def _value_and_slope(objective: Objective, params: Any, batch: Tiles) -> tuple[Array, Any]:
    """Tiles are differentiated one by one, so memory is bounded whatever the rows."""
    rows = jax.lax.psum(batch.present.sum(), AXIS)
    if objective.linear:
        return _over_tiles(
            lambda tile: jax.value_and_grad(lambda p: objective.total(objective.sums(p, tile), rows))(params), batch
        )
    is_kept = _kept_bytes(objective, params, batch) <= KEPT_BYTES
    sums = objective.sums if is_kept else jax.checkpoint(objective.sums, prevent_cse=False)
    own, pull = jax.vjp(lambda p: jax.lax.map(partial(sums, p), batch).sum(axis=0), params)
    value, weights = jax.value_and_grad(objective.total)(jax.lax.psum(own, AXIS), rows)
    return value, jax.lax.psum(pull(weights)[0], AXIS)


def _kept_bytes(objective: Objective, params: Any, batch: Tiles) -> int:
    """What it takes to keep every tile's forward pass for the backward one, in place of running it again."""
    first = jax.tree.map(lambda array: array[0], batch)
    kept = jax.eval_shape(lambda p: jax.tree.leaves(jax.vjp(lambda p: objective.sums(p, first), p)[1]), params)
    return len(batch.present) * sum(leaf.size * leaf.dtype.itemsize for leaf in kept)


def _differentiable(objective: Objective, batch: Tiles, params: Any) -> Array:
    """The loss for line searches. Its gradient must be summed across devices too."""
    value = jax.custom_vjp(lambda p: objective.total(*_sums(objective, p, batch)))
    value.defvjp(lambda p: _value_and_slope(objective, p, batch), lambda slope, d: (optax.tree.scale(d, slope),))
    return value(params)
