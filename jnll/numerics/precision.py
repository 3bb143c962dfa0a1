"""Mixing precisions: float64 for one delicate sum inside a program that may run in float32.

The weights of an accurate kernel term are large and cancel. In float32 they would give a wrong number
in silence, whether they were rounded on the way into `jit` or only in the arithmetic.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from jax.custom_batching import custom_vmap


def unshared(tree: Any) -> Any:
    """New views of the NumPy arrays. JAX remembers how it cast an array, even once the precision has changed."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def rounded(array: Any) -> Any:
    """To the digits of float32, in the same type. Scaled numbers are then the same in whatever units they came."""
    if is_tracer(array):
        return jax.lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)  # a cast may be optimised away
    return np.asarray(array).astype(np.float32).astype(float)


def is_tracer(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


class Precise(struct.PyTreeNode):
    """A pytree function of one point, whose leaves are each the sum of two float32 numbers."""

    high: Any
    low: Any

    @classmethod
    def of(cls, function: Any) -> "Precise":
        high = jax.tree.map(lambda leaf: rounded(leaf).astype(np.float32), function)
        return cls(high, jax.tree.map(lambda leaf: (leaf - rounded(leaf)).astype(np.float32), function))

    def whole(self) -> Any:
        """The function itself. Call this where float64 is on."""
        return jax.tree.map(lambda high, low: high.astype(float) + low.astype(float), self.high, self.low)

    def __call__(self, x: Array, method: str = "__call__") -> Array:
        def evaluate(parts: Precise, x: Array) -> Array:
            return getattr(parts.whole(), method)(x)

        return evaluate(self, x) if x.dtype == jnp.float64 else _differentiable(evaluate)(self, x)


def _differentiable(function: Callable) -> Callable:
    """JAX cannot transform float64 code once its context has ended, so each derivative opens its own."""
    call = jax.custom_jvp(_sealed(function))

    @call.defjvp
    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        return call(*primals), _differentiable(jax.jacrev(function, argnums=1))(*primals) @ tangents[1]

    return call


def _sealed(function: Callable) -> Callable:
    @custom_vmap
    def call(parts: Precise, x: Array) -> Array:
        with jax.enable_x64(True):
            return jax.jit(lambda parts, x: function(parts, x.astype(jnp.float64)).astype(x.dtype))(parts, x)

    @call.def_vmap
    def batched(size: int, is_batched: list, parts: Precise, x: Array) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        return _sealed(jax.vmap(function, axes))(parts, x), True

    return lambda parts, x: call(parts, x)
