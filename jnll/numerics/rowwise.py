"""Functions of one point, applied to many: to NumPy's in float64 by one compiled program, and to JAX's as they come."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jnll.numerics.arrays import Array, is_jax, is_traced
from jnll.numerics.compiling import default_device, program
from jnll.numerics.cores import cores
from jnll.numerics.precision import unshared
from jnll.progress import evaluated

BLOCK = 64  # points that are evaluated together, unless the caller knows better
BLOCKS = 32  # at most, in one compiled call
FEWEST_CALLS_FOR_THREADS = 3


def over_rows(function: Callable, parameters: object, *arrays: Array, block: int = BLOCK) -> Array:
    """`function(parameters, *point)` for each point of the arrays `(..., width)`. The parameters are a pytree."""
    if not (is_jax(arrays) or is_traced(parameters)):
        return Rowwise(function, parameters, block)(*arrays)
    tables = (jnp.asarray(array, float).reshape(-1, array.shape[-1]) for array in unshared(arrays))
    result = _vectorised(function, unshared(parameters), *tables)
    return result.reshape((*arrays[0].shape[:-1], *result.shape[1:]))


class Rowwise:
    """`over_rows` for NumPy's points. Keep one to call it often, since its parameters stay on the device.

    Any number of points share one program, so a point's result does not depend on the others, even in its last bit.
    Ask for `threads` only if the function factorises no matrix: two such calls at once can deadlock XLA.
    """

    def __init__(self, function: Callable, parameters: object, block: int, threads: bool = False) -> None:
        self._function = function
        self._block = block
        self._threads = threads
        leaves, self._structure = jax.tree.flatten(unshared(parameters))
        with concrete_float64():
            self._leaves = jax.device_put(leaves)
        self._program: Callable | None = None

    def __call__(self, *arrays: Array) -> np.ndarray:
        tables = [array.reshape(-1, array.shape[-1]) for array in arrays]
        size, device = BLOCKS * self._block, default_device()

        def from_row(start: int) -> np.ndarray:
            with jax.default_device(device):
                return self._evaluated([table[start : start + size] for table in tables])

        first, starts = _counted(from_row(0)), range(size, len(tables[0]), size)  # alone, since it may compile
        if self._threads and len(starts) >= FEWEST_CALLS_FOR_THREADS:
            with ThreadPoolExecutor(cores()) as pool:
                rest = list(map(_counted, pool.map(from_row, starts)))
        else:
            rest = list(map(_counted, map(from_row, starts)))
        return np.concatenate([first, *rest]).reshape((*arrays[0].shape[:-1], *first.shape[1:]))

    def _evaluated(self, tables: list[Array]) -> np.ndarray:
        rows = len(tables[0])
        count = np.array(-(-rows // self._block))
        leaves = [*self._leaves, count, *(_in_blocks(table, self._block) for table in tables)]
        with concrete_float64():
            if self._program is None:
                arguments = jax.tree.unflatten(self._structure, self._leaves), count, *tables
                self._program = program(_first_blocks, jax.tree.structure(arguments), leaves, of_point=self._function)
            return np.asarray(self._program(*leaves))[:rows]


@contextmanager
def concrete_float64() -> Iterator[None]:
    """Even inside the caller's jit."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


@partial(jax.jit, static_argnums=0)
def _vectorised(function: Callable, parameters: object, *tables: Array) -> Array:
    return jax.vmap(partial(function, parameters))(*tables)


def _first_blocks(parameters: object, count: Array, *tables: Array, of_point: Callable) -> Array:
    """The results for that many blocks of points, and then zeros."""

    def with_block(index: Array, results: jax.Array) -> jax.Array:
        return results.at[index].set(_vectorised(of_point, parameters, *(table[index] for table in tables)))

    one = _vectorised.eval_shape(of_point, parameters, *(table[0] for table in tables))
    results = jax.lax.fori_loop(0, count, with_block, jnp.zeros((BLOCKS, *one.shape), one.dtype))
    return results.reshape(BLOCKS * one.shape[0], *one.shape[1:])


def _counted(results: np.ndarray) -> np.ndarray:
    evaluated(len(results))
    return results


def _in_blocks(table: Array, block: int) -> np.ndarray:
    """`(BLOCKS, block, width)`. Copies of the first row fill up the last block."""
    padded = np.zeros((BLOCKS * block, table.shape[1]))
    if len(table):
        padded[: len(table)] = table
        padded[len(table) : len(table) + block] = table[0]
    return padded.reshape(BLOCKS, block, -1)
