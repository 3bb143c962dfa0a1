"""Symmetric matrices at half the cost.

Only the upper triangle of such a matrix is ever read, and only the symmetric part of its derivative. So a block above
the diagonal, or one of two like arguments, can stand for its mirror image too: it takes twice its own derivative.
"""

from collections.abc import Callable

import jax

from jnll.numerics.arrays import Array, with_derivative


def _by_first_points(given: tuple, changes: tuple) -> tuple[Array, Array]:
    points = given[1]
    function_change, point_changes = changes
    return jax.jvp(lambda function, a: function(a, points), given, (function_change, 2 * point_changes))


@with_derivative(_by_first_points)
def among(function: Callable[[Array, Array], Array], points: Array) -> Array:
    """The symmetric matrix `function(points, points)`. The function is a pytree, as `jax.tree_util.Partial` is."""
    return function(points, points)


def _doubled(given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return mirrored(*given), 2 * changes[0]


@with_derivative(_doubled)
def mirrored(block: Array) -> Array:
    """A block above the diagonal, whose mirror image is left out."""
    return block


@jax.custom_jvp
def with_true_derivative(matrix: Array) -> Array:
    """A matrix made of those parts, with its derivative made symmetric again."""
    return matrix


@with_true_derivative.defjvp
def _symmetric_part(given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    (change,) = changes
    return with_true_derivative(*given), (change + change.T) / 2
