"""A smoothing spline: the natural cubic spline in one coordinate, its radial form in more."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.errors import require_count
from jnll.nll.links.base import Link
from jnll.nll.links.polynomial import least_squares
from jnll.numerics.arrays import Array, take, xp
from jnll.numerics.spacing import far_apart
from jnll.numerics.tails import with_straight_tails

CHUNK_ROWS = 20_000
NEAR_ZERO = 1e-30  # keeps a root or a logarithm differentiable, in float32 too
LEAST_ROUGHNESS = 1e-9  # of a mode, over the largest; or this many times the precision, if that is more
ROUNDINGS = 30
PENALTIES = np.logspace(4, -10, 141)  # per degree of freedom
DEVIANCE_DIGITS = 6  # so that rounding cannot choose between two penalties


class SplineCurve(struct.PyTreeNode):
    """`line · (1, t) + Σ weights |t − knot|³`."""

    knots: Array
    weights: Array
    line: Array
    lower: Array
    upper: Array

    def __call__(self, t: Array) -> Array:
        def spline(t: Array) -> Array:
            cubes = (jnp.sum((t - self.knots) ** 2, axis=1) + NEAR_ZERO) ** 1.5
            return self.line[0] + self.line[1:] @ t + self.weights @ cubes

        return with_straight_tails(spline, t, self.lower, self.upper)


@dataclass(frozen=True)
class Spline(Link):
    """The default link, with up to `knots` knots per coordinate and straight tails.

    Restricted maximum likelihood sets the smoothness. Unlike cross-validation, it is not fooled by
    tied or clustered coordinates.
    """

    knots: int = 40

    def __post_init__(self) -> None:
        require_count("knots", self.knots, least=3)

    def _fit(self, t: Array, y: Array, seed: Array | int) -> SplineCurve:
        free = t.shape[1] + 1  # the coefficients of the line, which no penalty holds
        knots = t[far_apart(t, min(self.knots * t.shape[1], len(t)), first=t[:, 0].argmin())]
        bends = _unit_bends(knots)

        # One triangular factor of [line, bends, y] holds all that the fit needs, for any number of rows.
        factor = xp.zeros((free + bends.shape[1] + 1,) * 2)
        for start in range(0, len(t), CHUNK_ROWS):
            part = slice(start, start + CHUNK_ROWS)
            design = xp.column_stack([xp.ones_like(y[part]), t[part], _cubes(t[part], knots) @ bends, y[part]])
            factor = xp.linalg.qr(xp.vstack([factor, design]), mode="r")

        amounts = _ridge_by_likelihood(factor[free:, free:-1], factor[free:, -1], max(len(t) - free, 1))
        line = least_squares(factor[:free, :free], factor[:free, -1] - factor[:free, free:-1] @ amounts)
        return SplineCurve(knots, bends @ amounts, line, t.min(axis=0), t.max(axis=0))


def _cubes(t: Array, knots: Array) -> Array:
    squares = sum((t[:, axis, None] - knots[:, axis]) ** 2 for axis in range(t.shape[1]))
    return squares * xp.sqrt(squares)


def _unit_bends(knots: Array) -> Array:
    """A basis of the weights that leave the tails straight, in which roughness is the squared length."""
    lines = xp.column_stack([xp.ones(len(knots)), knots])
    straight_tails = xp.eye(len(knots)) - lines @ xp.linalg.pinv(lines)
    roughness, modes = xp.linalg.eigh(straight_tails @ _cubes(knots, knots) @ straight_tails)
    kept = roughness > max(LEAST_ROUGHNESS, ROUNDINGS * float(np.finfo(knots.dtype).eps)) * roughness.max(initial=1)
    return straight_tails @ modes * kept / xp.sqrt(xp.where(kept, roughness, 1))


def _ridge_by_likelihood(design: Array, y: Array, degrees_of_freedom: int) -> Array:
    left, singular, right = xp.linalg.svd(design, full_matrices=False)
    along = left.T @ y
    penalties = PENALTIES[:, None] * degrees_of_freedom
    misfit = xp.sum((y - left @ along) ** 2) + xp.sum(along**2 * penalties / (singular**2 + penalties), axis=1)
    deviance = degrees_of_freedom * xp.log(misfit + NEAR_ZERO) + xp.log1p(singular**2 / penalties).sum(axis=1)
    return right.T @ (along * singular / (singular**2 + take(penalties, deviance.round(DEVIANCE_DIGITS).argmin())))
