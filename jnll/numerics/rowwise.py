"""Compiled functions applied to many points: to NumPy's in float64 and in chunks, and to JAX's as they come."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.arrays import Array, Tree, is_jax, is_traced
from jnll.numerics.loops import cores, default_device
from jnll.numerics.precision import unshared

CHUNK_SIZES = (8, 128, 1024)  # each compiles anew, so there are few
MOST_CHUNKS = 128  # of a size that the caller asks for, before the largest size takes over
FEWEST_CHUNKS_FOR_THREADS = 3


def over_rows(
    function: Callable, parameters: object, *arrays: Array, chunk: int | None = None, threads: bool = False
) -> Array:
    """`function(parameters, *point)` for each point of the arrays `(..., width)`.

    Args:
        parameters: a pytree that all points share.
        chunk: one size to serve all but the largest calls, for a function that takes seconds to compile.
        threads: use every core. Two calls at once can deadlock XLA if the function factorises a matrix per point.
    """
    leading = arrays[0].shape[:-1]
    parameters = unshared(parameters)
    tables = [array.reshape(-1, array.shape[-1]) for array in unshared(arrays)]
    if is_jax(tables) or is_traced(parameters):
        result = _vectorised(function, parameters, *(jnp.asarray(table, float) for table in tables))
    else:
        result = _in_chunks(function, parameters, tables, chunk, cores() if threads else 1)
    return result.reshape((*leading, *result.shape[1:]))


def over_pairs(function: Callable, parameters: object, a: Array, b: Array) -> Array:
    """The matrix `function(parameters, a, b)`, with a row for each point of a and a column for each of b."""
    parameters, a, b = unshared((parameters, a, b))
    if is_jax((a, b)) or is_traced(parameters):
        return function(parameters, jnp.asarray(a, float), jnp.asarray(b, float))
    size = CHUNK_SIZES[-1]
    matrix = np.empty((len(a), len(b)))
    for i in range(0, len(a), size):
        for j in range(0, len(b), size):
            with _concrete_float64():
                tile = _whole(function, parameters, _padded(a[i:], size), _padded(b[j:], size))
            matrix[i : i + size, j : j + size] = np.asarray(tile)[: len(a) - i, : len(b) - j]
    return matrix


def computed_once(function: Callable[..., Tree], parameters: object) -> Tree:
    """`function(parameters)` in float64. It stays on the device, as parameters for `over_rows` on NumPy's arrays."""
    with _concrete_float64():
        return _whole(function, unshared(parameters))


@partial(jax.jit, static_argnums=0)
def _vectorised(function: Callable, parameters: object, *tables: Array) -> Array:
    return jax.vmap(partial(function, parameters))(*tables)


@partial(jax.jit, static_argnums=0)
def _whole(function: Callable[..., Tree], parameters: object, *tables: Array) -> Tree:
    return function(parameters, *tables)


@contextmanager
def _concrete_float64() -> Iterator[None]:
    """Even inside the caller's jit."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def _in_chunks(function: Callable, parameters: object, tables: list[Array], size: int | None, threads: int) -> Array:
    rows = len(tables[0])
    if size is None or rows > MOST_CHUNKS * size:
        size = next((one for one in CHUNK_SIZES if rows <= one), CHUNK_SIZES[-1])
    if rows > size:
        with _concrete_float64():
            parameters = jax.device_put(parameters)

    device = default_device()

    def evaluate(start: int) -> np.ndarray:
        with _concrete_float64(), jax.default_device(device):
            result = _vectorised(function, parameters, *(_padded(table[start:], size) for table in tables))
        return np.asarray(result)[: rows - start]

    first = evaluate(0)  # alone, since it may compile
    starts = range(size, rows, size)
    if threads == 1 or len(starts) < FEWEST_CHUNKS_FOR_THREADS:
        return np.concatenate([first, *map(evaluate, starts)])
    with ThreadPoolExecutor(threads) as pool:
        return np.concatenate([first, *pool.map(evaluate, starts)])


def _padded(table: Array, size: int) -> np.ndarray:
    """The first `size` rows. Copies of the first make up any that are missing."""
    if len(table) >= size:
        return np.asarray(table[:size], float)
    padded = np.zeros((size, *table.shape[1:]))
    if len(table):
        padded[:] = table[0]
        padded[: len(table)] = table
    return padded
