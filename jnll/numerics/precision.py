"""Mixing precisions: float64 for one delicate sum inside a program that may run in float32.

The weights of an accurate Gaussian process are large and cancel. In float32 they would give a wrong number
in silence, whether they were rounded on the way into `jit` or only in the arithmetic.
"""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jnll.errors import InputError
from jnll.numerics.arrays import Array, Tree, is_traced

Parameters = TypeVar("Parameters")


def unshared(tree: Tree) -> Tree:
    """New views of the NumPy arrays. JAX remembers how it cast an array, even once the precision has changed."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def rounded(array: Array) -> Array:
    """To the digits of float32, in the same type. Scaled numbers are then the same in whatever units they came."""
    if is_traced(array):
        return jax.lax.reduce_precision(array, exponent_bits=8, mantissa_bits=23)  # a cast may be optimised away
    return np.asarray(array).astype(np.float32).astype(float)


def float64_is_on() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


class Precise(struct.PyTreeNode, Generic[Parameters]):
    """A pytree whose leaves are each kept as the sum of two float32 numbers."""

    high: Parameters
    low: Parameters

    @classmethod
    def of(cls, parameters: Parameters) -> "Precise[Parameters]":
        high = jax.tree.map(lambda leaf: rounded(leaf).astype(np.float32), parameters)
        low = jax.tree.map(lambda leaf: (leaf - rounded(leaf)).astype(np.float32), parameters)
        return cls(high, low)

    def whole(self) -> Parameters:
        """The pytree itself. With JAX's arrays, call this where float64 is on."""
        return jax.tree.map(lambda high, low: high.astype(float) + low.astype(float), self.high, self.low)

    def apply(self, function: Callable[[Parameters, Array], Array], x: Array) -> Array:
        """`function(parameters, x)`, computed in float64 and returned in the precision of x."""

        def evaluate(precise: Precise[Parameters], x: Array) -> Array:
            return function(precise.whole(), x)

        return evaluate(self, x) if x.dtype == jnp.float64 else _differentiable(evaluate)(self, x)


def _differentiable(function: Callable) -> Callable:
    """JAX cannot transform float64 code once its context has ended, so each derivative opens its own."""
    call = jax.custom_jvp(_in_float64(function))

    def derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        parameter_changes, x_change = tangents
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(parameter_changes)):
            raise InputError(
                "In float32 the default model has derivatives by its inputs only. To differentiate by its own "
                "parameters, work inside `with jax.enable_x64(True):`."
            )
        jacobian = _differentiable(jax.jacrev(function, argnums=1))(*primals)
        return call(*primals), jnp.tensordot(jacobian, x_change, axes=x_change.ndim)

    call.defjvp(derivative, symbolic_zeros=True)
    return call


def _in_float64(function: Callable) -> Callable:
    @custom_vmap
    def call(precise: Precise, x: Array) -> Array:
        def widened(precise: Precise, x: Array) -> Array:
            return function(precise, x.astype(jnp.float64)).astype(x.dtype)

        with jax.enable_x64(True):
            return jax.jit(widened)(precise, x)

    @call.def_vmap
    def batched(size: int, is_batched: list, precise: Precise, x: Array) -> tuple[Array, bool]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(is_batched))
        return _in_float64(jax.vmap(function, axes))(precise, x), True

    return lambda precise, x: call(precise, x)
