"""One polynomial for the whole range."""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from math import comb, prod

import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.errors import InputError, require_count
from jnll.nll.links.base import Link
from jnll.numerics.arrays import Array, xp

MOST_TERMS = 2000
RANK_TOLERANCE = 1e-10  # of the largest singular value


def monomials(t: Array, degree: int) -> list[Array]:
    """All products of up to `degree` entries of the last axis."""
    if degree > MOST_TERMS or comb(t.shape[-1] + degree, degree) > MOST_TERMS:
        raise InputError(f"A polynomial of degree {degree} has over {MOST_TERMS} terms here. Lower the degree.")
    powers = (combinations_with_replacement(range(t.shape[-1]), order) for order in range(degree + 1))
    return [prod((t[..., i] for i in factors), start=1 + 0 * t[..., 0]) for order in powers for factors in order]


class PolynomialCurve(struct.PyTreeNode):
    coefficients: Array
    degree: int = struct.field(pytree_node=False)

    def __call__(self, t: Array) -> Array:
        return jnp.stack(monomials(t, self.degree)) @ self.coefficients


@dataclass(frozen=True)
class Polynomial(Link):
    """Global least squares on all monomials up to a total `degree`. The paper uses a quartic."""

    degree: int = 4

    def __post_init__(self) -> None:
        require_count("degree", self.degree)

    def _fit(self, t: Array, y: Array, seed: Array | int) -> PolynomialCurve:
        terms = comb(t.shape[1] + self.degree, self.degree)
        if terms > len(t):
            raise InputError(
                f"A polynomial of degree {self.degree} has {terms} terms, more than the rows. Lower the degree."
            )
        design = xp.stack(monomials(t, self.degree), axis=1)
        return PolynomialCurve(least_squares(design, y), self.degree)


def least_squares(design: Array, y: Array) -> Array:
    return xp.linalg.lstsq(design, y, rcond=max(RANK_TOLERANCE, float(np.finfo(design.dtype).eps)))[0]
