"""The one switch between NumPy and JAX.

Light code is written once, against `xp`, whose functions run in JAX if any argument is a JAX array, and else in NumPy.
So it can be traced, and yet `fit` compiles nothing for a table of a new shape.

>>> type(xp.sqrt(np.ones(2))).__name__, isinstance(xp.sqrt(jnp.ones(2)), jax.Array)
('ndarray', True)
"""

from collections.abc import Callable, Iterable
from functools import wraps
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = jax.Array | np.ndarray
Scalar: TypeAlias = Array | float
Flag: TypeAlias = Array | np.bool_ | bool
Index: TypeAlias = Array | slice | int | np.integer
Tree = TypeVar("Tree")  # any pytree, which comes back with the same structure

TINY = 1e-300  # added to a divisor that may be zero, and too small to change any other
ALL = slice(None)
_PLAIN = frozenset({np.ndarray, np.float64, np.bool_, float, int, bool})  # quicker to rule out than by isinstance


def is_jax(tree: object) -> bool:
    return _holds_jax(jax.tree.leaves(tree))


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _holds_jax(arguments: Iterable[object]) -> bool:
    for one in arguments:
        if type(one) not in _PLAIN and (
            _holds_jax(one) if isinstance(one, list | tuple) else isinstance(one, jax.Array)
        ):
            return True
    return False


class _Twins:
    """A function or module of NumPy's, beside the one of the same name in `jax.numpy`."""

    def __init__(self, of_numpy: Any, of_jax: Any) -> None:
        self._of_numpy = of_numpy
        self._of_jax = of_jax

    def __getattr__(self, name: str) -> "_Twins":
        if name.startswith("_"):
            raise AttributeError(name)
        twins = _Twins(getattr(self._of_numpy, name), getattr(self._of_jax, name))
        setattr(self, name, twins)
        return twins

    def __call__(self, *arguments: object, **settings: object) -> Array:
        function = self._of_jax if _holds_jax(arguments) or _holds_jax(settings.values()) else self._of_numpy
        return function(*arguments, **settings)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Twins(np, jnp)


def take(tree: Tree, index: Index) -> Tree:
    """The same entries of each leaf. The index may be traced."""
    return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if is_traced(index) else leaf)[index], tree)


def on_host(tree: Tree) -> Tree:
    """With NumPy's arrays for any of JAX's. Without any it is the same object, and keeps what it has worked out."""
    return jax.device_get(tree) if is_jax(tree) else tree


def stacked(trees: list[Tree]) -> Tree:
    """One pytree, whose leaves have a new first axis."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def unstacked(tree: Tree) -> list[Tree]:
    """The inverse of `stacked`."""
    return [take(tree, index) for index in range(len(jax.tree.leaves(tree)[0]))]


def as_float_arrays(tree: Tree) -> Tree:
    """With traced leaves in JAX's widest precision, and all others in NumPy's float64."""
    return jax.tree.map(lambda leaf: leaf.astype(float) if is_traced(leaf) else np.asarray(leaf, float), tree)


def scan(step: Callable[[Tree, Array], tuple[Tree, Array]], state: Tree, items: Array) -> Array:
    """What `jax.lax.scan` emits; from a Python loop if nothing is traced."""
    if is_traced((state, items)):
        return jax.lax.scan(step, state, items)[1]
    emitted = []
    for item in items:
        state, result = step(state, item)
        emitted.append(result)
    return np.array(emitted)


def repeat(count: int, step: Callable[[Any, Tree], Tree], state: Any, reads: object) -> Tree:
    """As `jax.lax.fori_loop` from 0; or a Python loop, if neither the state nor what the step `reads` is JAX's."""
    if is_jax((state, reads)):
        return jax.lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state


def with_derivative(rule: Callable) -> Callable[[Callable], Callable]:
    """As `jax.custom_jvp`, for a function that NumPy arrays should pass through untouched."""

    def decorate(function: Callable) -> Callable:
        for_jax = jax.custom_jvp(function)
        for_jax.defjvp(rule)

        @wraps(function)
        def call(*arguments: Array) -> Array:
            return (for_jax if is_jax(arguments) else function)(*arguments)

        return call

    return decorate


def without_derivative(array: Array) -> Array:
    return jax.lax.stop_gradient(array) if is_jax(array) else array


def diagonal_matrix(vector: Array) -> Array:
    """As a product, which XLA fuses and differentiates faster than `diag`."""
    return jnp.eye(len(vector)) * vector if is_jax(vector) else np.diag(vector)


def squared_lengths(rows: Array) -> Array:
    """Along the last axis. As a sum after a matrix product, jaxlib 0.10.2 gets it wrong for some sizes (JAX #39103)."""
    return rows * rows @ np.ones(rows.shape[-1], rows.dtype)


def softmax(leads: Array) -> Array:
    """Along the last axis."""
    odds = xp.exp(leads - leads.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)
