"""The one switch between NumPy and JAX.

Light code is written once, against `xp`, whose functions run in JAX if any argument is a JAX array, and else in NumPy.
So it can be traced, and yet `fit` compiles nothing for a table of a new shape.

>>> type(xp.sqrt(np.ones(2))).__name__, isinstance(xp.sqrt(jnp.ones(2)), jax.Array)
('ndarray', True)
"""

from collections.abc import Callable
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


def is_jax(tree: object) -> bool:
    return any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(tree))


def is_traced(tree: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _holds_jax(argument: object) -> bool:
    if isinstance(argument, list | tuple):
        return any(map(_holds_jax, argument))
    return isinstance(argument, jax.Array)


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
        function = self._of_jax if _holds_jax((*arguments, *settings.values())) else self._of_numpy
        return function(*arguments, **settings)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Twins(np, jnp)


def take(tree: Tree, index: Index) -> Tree:
    """The same entries of each leaf. The index may be traced."""
    return jax.tree.map(lambda leaf: (jnp.asarray(leaf) if is_traced(index) else leaf)[index], tree)


def stacked(trees: list[Tree]) -> Tree:
    """One pytree, whose leaves have a new first axis."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def unstacked(tree: Tree) -> list[Tree]:
    """The inverse of `stacked`."""
    return [take(tree, index) for index in range(len(jax.tree.leaves(tree)[0]))]


def choose(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees of the same structure. The condition may be traced."""
    if not is_traced(condition):
        return if_true if condition else if_false
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)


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


def softmax(leads: Array) -> Array:
    """Along the last axis."""
    odds = xp.exp(leads - leads.max(axis=-1, keepdims=True))
    return odds / odds.sum(axis=-1, keepdims=True)


def standard_normal(key: Array, shape: tuple[int, ...], like: object) -> Array:
    """The same random numbers in any precision, as NumPy's unless `like` holds JAX arrays."""
    if is_jax(like) or is_traced(key):
        return jax.random.normal(key, shape, jnp.float32)
    return np.asarray(jax.random.normal(key, shape, jnp.float32), float)


def uniform(key: Array, shape: tuple[int, ...], like: object) -> Array:
    """As `standard_normal`, from 0 up to 1."""
    numbers = jax.random.uniform(key, shape, jnp.float32)
    return numbers if is_jax(like) or is_traced(key) else np.asarray(numbers, float)
