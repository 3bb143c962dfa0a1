"""Functions of one point, applied to many rows: NumPy in float64 and in chunks, JAX as it comes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.precision import is_tracer, unshared

CHUNK_ROWS = 1024


@partial(jax.jit, static_argnums=0)
def _vectorised(function: Callable, parts: Any, *columns: Any) -> Any:
    return jax.vmap(partial(function, parts))(*columns)


def over_rows(function: Callable, parts: Any, *columns: Any) -> Any:
    """`function(parts, *row)` for each row of the columns. `parts` is a pytree that all rows share."""
    parts, columns = unshared((parts, columns))
    if is_jax(columns) or is_traced(parts):
        return _vectorised(function, parts, *(jnp.asarray(column, float) for column in columns))
    size = next((size for size in (8, 128) if len(columns[0]) <= size), CHUNK_ROWS)  # few sizes, few compilations
    with jax.enable_x64(True), jax.core.eval_context():  # concrete even inside the caller's jit
        return in_chunks(partial(_vectorised, function, jax.device_put(parts)), size, *columns)


def in_chunks(function: Callable, size: int, *columns: np.ndarray) -> np.ndarray:
    """A function of exactly `size` rows, applied to any number of them."""
    rows, result = len(columns[0]), np.empty(0)
    for start in range(0, max(rows, 1), size):
        chunk = np.asarray(function(*(_padded(column[start : start + size], size) for column in columns)))
        if start == 0:
            result = np.empty((rows, *chunk.shape[1:]), chunk.dtype)
        result[start : start + size] = chunk[: rows - start]
    return result


def is_jax(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def is_traced(tree: Any) -> bool:
    return any(is_tracer(leaf) for leaf in jax.tree.leaves(tree))


def namespace(*arrays: Any) -> Any:
    """NumPy, which compiles nothing for a new shape; or `jax.numpy` if any of the arrays is traced."""
    return jnp if is_traced(arrays) else np


def _padded(chunk: np.ndarray, size: int) -> np.ndarray:
    if len(chunk) == size:
        return np.asarray(chunk, float)
    padded = np.zeros((size, *chunk.shape[1:]))
    padded[: len(chunk)], padded[len(chunk) :] = chunk, chunk[0] if len(chunk) else 0
    return padded
