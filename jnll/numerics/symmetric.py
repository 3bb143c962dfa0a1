"""Symmetric matrices at half the cost.

Only the upper triangle of such a matrix is ever read, and only the symmetric part of its derivative. So a block above
the diagonal, or one of two like arguments, can stand for its mirror image too: it takes twice its own derivative.
"""

from collections.abc import Callable
from functools import partial

import jax

from jnll.numerics.arrays import Array, Tree


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def among(function: Callable[[Tree, Array, Array], Array], parameters: Tree, points: Array) -> Array:
    """The symmetric matrix `function(parameters, points, points)`."""
    return function(parameters, points, points)


@among.defjvp
def _by_first_points(function: Callable, given: tuple, changes: tuple) -> tuple[Array, Array]:
    points = given[1]
    parameter_changes, point_changes = changes
    return jax.jvp(lambda parameters, a: function(parameters, a, points), given, (parameter_changes, 2 * point_changes))


@jax.custom_jvp
def mirrored(block: Array) -> Array:
    """A block above the diagonal, whose mirror image is left out."""
    return block


@mirrored.defjvp
def _doubled(given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    return mirrored(*given), 2 * changes[0]


@jax.custom_jvp
def with_true_derivative(matrix: Array) -> Array:
    """A matrix made of those parts, with its derivative made symmetric again."""
    return matrix


@with_true_derivative.defjvp
def _symmetric_part(given: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    (change,) = changes
    return with_true_derivative(*given), (change + change.T) / 2
