"""Functions of one point, applied to many rows: NumPy in float64 and in chunks, JAX as it comes."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.loops import cores
from jnll.numerics.precision import is_tracer, unshared

CHUNK_ROWS, MOST_CHUNKS = 1024, 128


@partial(jax.jit, static_argnums=0)
def _vectorised(function: Callable, parts: Any, *columns: Any) -> Any:
    return jax.vmap(partial(function, parts))(*columns)


def over_rows(function: Callable, parts: Any, *columns: Any, chunk: int | None = None, threads: bool = False) -> Any:
    """`function(parts, *row)` for each row of the columns. `parts` is a pytree that all rows share.

    Each size of chunk compiles anew. Where that takes seconds, give one `chunk` to serve all but the largest calls.
    Ask for `threads` only if the function factorises no matrix per row: two such calls at once can deadlock XLA.
    """
    parts, columns = unshared((parts, columns))
    if is_jax(columns) or is_traced(parts):
        return _vectorised(function, parts, *(jnp.asarray(column, float) for column in columns))
    rows = len(columns[0])
    if chunk is None or rows > MOST_CHUNKS * chunk:
        chunk = next((size for size in (8, 128) if rows <= size), CHUNK_ROWS)

    def evaluate(*pieces: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True), jax.core.eval_context():  # concrete even inside the caller's jit
            return np.asarray(_vectorised(function, parts, *pieces))

    with jax.enable_x64(True), jax.core.eval_context():
        parts = jax.device_put(parts) if rows > chunk else parts
    return _in_chunks(evaluate, chunk, columns, cores() if threads else 1)


def _in_chunks(function: Callable, size: int, columns: tuple, threads: int) -> np.ndarray:
    """A function of exactly `size` rows, applied to any number of them."""
    rows = len(columns[0])

    def chunk(start: int) -> np.ndarray:
        return function(*(_padded(column[start : start + size], size) for column in columns))[: rows - start]

    first, rest = chunk(0), range(size, rows, size)  # the first alone, since it may compile
    if len(rest) < 3 or threads == 1:
        return np.concatenate([first, *map(chunk, rest)])
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate([first, *pool.map(chunk, rest)])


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
