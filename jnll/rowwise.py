"""Functions of one point, applied to many rows: NumPy in float64 and in chunks, JAX as it comes."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

CHUNK_ROWS = 1024


@partial(jax.jit, static_argnums=0)
def _vectorised(function: Callable, parts: Any, *columns: Any) -> Any:
    return jax.vmap(partial(function, parts))(*columns)


def over_rows(function: Callable, parts: Any, *columns: Any) -> Any:
    """`function(parts, *row)` for each row of the columns. `parts` is a pytree that all rows share."""
    if is_jax(columns) or is_traced(parts):
        return _vectorised(function, parts, *(jnp.asarray(column, float) for column in columns))
    rows = len(columns[0])
    size = next((size for size in (8, 128) if rows <= size), CHUNK_ROWS)  # few sizes, so few compilations
    with jax.enable_x64(True), jax.core.eval_context():  # concrete even inside the caller's jit
        parts = jax.device_put(parts)
        chunks = [
            np.asarray(_vectorised(function, parts, *(_padded(column[start : start + size], size) for column in columns)))
            for start in range(0, max(rows, 1), size)
        ]
    return np.concatenate(chunks)[:rows]


def is_jax(tree: Any) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _padded(chunk: np.ndarray, size: int) -> np.ndarray:
    padded = np.zeros((size, *chunk.shape[1:]))
    padded[: len(chunk)], padded[len(chunk) :] = chunk, chunk[0] if len(chunk) else 0
    return padded
