"""The quadric whose normals line up best with the gradients. That is what NLL's loss asks of a coordinate."""

from typing import NamedTuple

import jax.numpy as jnp

from jnll.numerics.arrays import TINY, Array

LEAST_MISALIGNMENT = 1e-6  # a chain that starts narrower than this takes too long to widen
LEAST_SHARE = 1e-4  # of the squared gradients, that any input is credited with
NO_LENGTH = 1e-30


class Quadric(NamedTuple):
    """`linear · w + curvature · w²`, and what else the gradients show at a glance."""

    linear: Array  # (n,)
    curvature: Array  # (n,)
    misalignment: Array  # the mean squared sine between its normals and the gradients
    active_directions: Array  # (n, n) columns of the active subspace, the strongest first
    relevance: Array  # (n,) the fourth root of each input's mean squared derivative, over that of all

    @classmethod
    def fitted(cls, w: Array, grad: Array, is_known: Array) -> "Quadric":
        """To the gradients `(rows, n)` at the points w."""
        grad = grad * is_known
        normals = grad / (jnp.linalg.norm(grad, axis=1, keepdims=True) + NO_LENGTH)
        best = _principal_axes(jnp.column_stack([normals, normals * w]))[:, 0]
        linear, second_derivatives = jnp.split(best, 2)

        own_gradient = (linear + second_derivatives * w) * is_known
        along_normals = jnp.sum(own_gradient * normals, axis=1)
        misalignment = 1 - jnp.sum(along_normals**2) / (jnp.sum(own_gradient**2) + NO_LENGTH)

        mean_squares = jnp.sum(grad**2, axis=0) / jnp.maximum(is_known.sum(axis=0), 1)
        relevance = (mean_squares / (mean_squares.mean() + TINY) + LEAST_SHARE) ** 0.25
        return cls(
            linear=linear,
            curvature=second_derivatives / 2,
            misalignment=jnp.clip(misalignment, LEAST_MISALIGNMENT, 1),
            active_directions=_principal_axes(normals),
            relevance=jnp.where(is_known.any(axis=0), relevance, 1),
        )


def _principal_axes(vectors: Array) -> Array:
    return jnp.linalg.eigh(vectors.T @ vectors)[1][:, ::-1]
