"""A smoothing spline: the natural cubic spline in one coordinate, its radial form in more."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from flax import struct
from jax import Array
from scipy.spatial.distance import cdist

from jnll.errors import require_count
from jnll.model.links.base import Link
from jnll.numerics.spacing import far_apart
from jnll.numerics.tails import with_straight_tails

CHUNK_ROWS = 20_000


class SplineCurve(struct.PyTreeNode):
    """`line · (1, t) + Σ weights |t − knot|³`."""

    knots: Any
    weights: Any
    line: Any
    lower: Any
    upper: Any

    def __call__(self, t: Array) -> Array:
        def spline(t: Array) -> Array:
            cubes = (jnp.sum((t - self.knots) ** 2, axis=1) + 1e-30) ** 1.5  # the shift keeps derivatives finite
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

    def _fit(self, t: np.ndarray, y: np.ndarray, seed: int) -> SplineCurve:
        knots = t[far_apart(t, min(self.knots * t.shape[1], len(t)), first=int(t[:, 0].argmin()))]
        bends = _unit_bends(knots)
        free = t.shape[1] + 1

        # One triangular factor of [line, bends, y] holds all that the fit needs, for any number of rows.
        factor = np.zeros((free + bends.shape[1] + 1,) * 2)
        for start in range(0, len(t), CHUNK_ROWS):
            part = slice(start, start + CHUNK_ROWS)
            design = np.column_stack([np.ones_like(y[part]), t[part], cdist(t[part], knots) ** 3 @ bends, y[part]])
            factor = np.asarray(np.linalg.qr(np.vstack([factor, design]), mode="r"))

        amounts = _ridge_by_likelihood(factor[free:, free:-1], factor[free:, -1], max(len(t) - free, 1))
        rest = factor[:free, -1] - factor[:free, free:-1] @ amounts
        line = np.linalg.lstsq(factor[:free, :free], rest, rcond=1e-10)[0]
        return SplineCurve(knots, bends @ amounts, line, t.min(axis=0), t.max(axis=0))


def _unit_bends(knots: np.ndarray) -> np.ndarray:
    """A basis of the weights that leave the tails straight, in which roughness is the squared length."""
    basis = scipy.linalg.null_space(np.column_stack([np.ones(len(knots)), knots]).T)
    roughness, modes = np.linalg.eigh(basis.T @ cdist(knots, knots) ** 3 @ basis)
    kept = roughness > 1e-9 * roughness.max(initial=1)
    return basis @ modes[:, kept] / np.sqrt(roughness[kept])


def _ridge_by_likelihood(design: np.ndarray, y: np.ndarray, degrees_of_freedom: int) -> np.ndarray:
    left, singular, right = np.linalg.svd(design, full_matrices=False)
    along = left.T @ y
    penalties = np.logspace(4, -10, 141)[:, None] * degrees_of_freedom
    misfit = np.sum((y - left @ along) ** 2) + np.sum(along**2 * penalties / (singular**2 + penalties), axis=1)
    deviance = degrees_of_freedom * np.log(misfit + 1e-300) + np.log1p(singular**2 / penalties).sum(axis=1)
    return right.T @ (along * singular / (singular**2 + penalties[deviance.round(6).argmin()]))
