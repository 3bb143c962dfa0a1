"""A coordinate that is a sum of one polynomial in each input, and a polynomial link from it to the output.

NLL's loss asks that a coordinate's normals line up with the gradients. For this family that is an eigenproblem, so
where the level sets have this form, as those of any product or any function of a sum do, they are found exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.numerics.arrays import TINY, Array, take, xp

MOST_DEGREE = 8
MOST_COEFFICIENTS = 800
DERIVATIVES_PER_COEFFICIENT = 4
LINK_DEGREES = (3, 6, 10, 15, 21)  # each run's residual, left out, picks one
SURE, LOST = 1.25, 1.5  # in half-widths of the runs' coordinates: beyond the first, the link is ever less believed
RIDGE = 1e-12


def degree_for(rows: int, n: int) -> int:
    """Of each input's polynomial. Each gradient's direction gives n − 1 equations."""
    return min(MOST_DEGREE, MOST_COEFFICIENTS // n, rows * (n - 1) // (DERIVATIVES_PER_COEFFICIENT * n))


class Additive(struct.PyTreeNode):
    """Both polynomials are Chebyshev series on the range of the runs."""

    middle: Array  # (n,)
    half_width: Array  # (n,)
    coefficients: Array  # (n, degree + 1)
    link: Array  # (link degree + 1,)

    def coordinate(self, w: Array) -> Array:
        """At the points `(..., n)`. The runs lie between −1 and 1."""
        terms, _ = _chebyshev((w - self.middle) / self.half_width, self.coefficients.shape[-1])
        return xp.sum(terms * self.coefficients, axis=(-2, -1))

    def __call__(self, w: Array) -> Array:
        return _chebyshev(xp.clip(self.coordinate(w), -LOST, LOST), len(self.link))[0] @ self.link

    def confidence(self, w: Array) -> Array:
        return jnp.clip((LOST - jnp.abs(self.coordinate(w))) / (LOST - SURE), 0, 1)


class Aligned(NamedTuple):
    model: Additive  # with no link yet
    misalignment: Array  # the mean squared sine between its normals and the gradients
    gradients: Array  # (rows, n) of its coordinate


def aligned(w: Array, grad: Array, is_seen: Array, degree: int) -> Aligned:
    """To the gradients `(rows, n)` of the rows that are seen."""
    rows, n = w.shape
    middle = (w.max(axis=0) + w.min(axis=0)) / 2
    half_width = xp.where(xp.ptp(w, axis=0) > 0, xp.ptp(w, axis=0) / 2, 1)
    terms, derivatives = _chebyshev((w - middle) / half_width, degree + 1)
    derivatives = derivatives[..., 1:] * ((xp.ptp(w, axis=0) > 0) / half_width)[:, None]

    # Rows count by the root of their gradient's length, since a short one's direction is the least sure.
    lengths = xp.linalg.norm(grad, axis=1) + TINY
    weighted = (is_seen * xp.sqrt(lengths / lengths.max()))[:, None, None] * derivatives
    gram = xp.einsum("rjk,rjl->jkl", weighted, weighted)
    whitening = xp.linalg.inv(xp.linalg.cholesky(gram + RIDGE * (1 + gram.max()) * np.eye(degree)))
    along_normals = xp.einsum("rjl,jkl->rjk", weighted * (grad / lengths[:, None])[..., None], whitening)
    along_normals = along_normals.reshape(rows, -1)
    alignments, vectors = xp.linalg.eigh(along_normals.T @ along_normals)
    coefficients = xp.einsum("jk,jkl->jl", vectors[:, -1].reshape(n, degree), whitening)

    t = xp.sum(terms[..., 1:] * coefficients, axis=(1, 2))
    half = xp.ptp(t) / 2 + TINY
    constants = -(t.min() + half) / n * np.ones((n, 1))
    model = Additive(middle, half_width, xp.hstack([constants, coefficients]) / half, np.zeros(1))
    return Aligned(model, 1 - alignments[-1], xp.sum(derivatives * coefficients, axis=2) / half)


def linked(found: Aligned, w: Array, y: Array, grad: Array, is_seen: Array) -> Additive:
    """With the link that best fits the values, and the derivatives along the coordinate."""
    terms, derivatives = _chebyshev(found.model.coordinate(w), LINK_DEGREES[-1] + 1)
    lengths = xp.linalg.norm(found.gradients, axis=1) + TINY
    along = xp.sum(grad * found.gradients, axis=1) / lengths
    design = xp.vstack([terms, derivatives * lengths[:, None]]) * xp.tile(is_seen, 2)[:, None]
    targets = xp.concatenate([y, along]) * xp.tile(is_seen, 2)

    basis, triangle = xp.linalg.qr(design)
    is_kept = np.arange(design.shape[1]) <= np.c_[list(LINK_DEGREES)]
    projections = is_kept * (targets @ basis)
    left_out = (targets - projections @ basis.T) / xp.maximum(1 - is_kept @ basis.T**2, RIDGE)
    best = take(projections, xp.sum(left_out**2, axis=1).argmin())
    return found.model.replace(link=xp.linalg.solve(triangle + RIDGE * np.eye(len(best)), best))


def _chebyshev(u: Array, count: int) -> tuple[Array, Array]:
    """The first few polynomials and their derivatives, on a new last axis."""
    values, derivatives = [1 + 0 * u, u], [0 * u, 1 + 0 * u]
    for _ in range(count - 2):
        derivatives.append(2 * values[-1] + 2 * u * derivatives[-1] - derivatives[-2])
        values.append(2 * u * values[-1] - values[-2])
    return xp.stack(values[:count], axis=-1), xp.stack(derivatives[:count], axis=-1)
