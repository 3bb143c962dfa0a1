"""Random numbers that are the same in any precision, as NumPy's arrays unless they are to be `like` JAX's."""

from collections.abc import Callable
from math import prod

import jax
import numpy as np

from jnll.numerics.arrays import Array, is_jax, is_traced
from jnll.numerics.compiling import run

BATCH = 2**15  # numbers from one compiled call, which then serves every shape


def standard_normal(key: Array, shape: tuple[int, ...], like: object) -> Array:
    return _drawn(jax.random.normal, key, shape, like)


def uniform(key: Array, shape: tuple[int, ...], like: object) -> Array:
    """From 0 up to 1."""
    return _drawn(jax.random.uniform, key, shape, like)


def _drawn(sampler: Callable, key: Array, shape: tuple[int, ...], like: object) -> Array:
    count = prod(shape)
    indices = np.arange(count // BATCH + 1, dtype=np.uint32)
    if is_jax(like) or is_traced(key):
        batches = jax.vmap(lambda index: _batch(key, index, sampler, min(count, BATCH)))(indices)
    else:
        batches = np.array([run(_batch, key, index, sampler=sampler, size=BATCH) for index in indices], float)
    return batches.ravel()[:count].reshape(shape)


def _batch(key: Array, index: Array, sampler: Callable, size: int) -> Array:
    """A shorter one is the start of a longer one."""
    return sampler(jax.random.fold_in(key, index), (size,), np.float32)
