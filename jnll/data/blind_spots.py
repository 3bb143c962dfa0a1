"""What a design cannot show.

A quadratic that is zero at every run could be added to the output unseen, and no fit can learn its size. Thin
designs have simple ones: the square of a two-level input, a product of two inputs that never move together, or the
distance from a tie. Each is given the size of the output's own variation.
"""

from typing import Any

import numpy as np
from flax import struct

from jnll.data.space import Space
from jnll.data.ties import null_directions
from jnll.numerics.rowwise import namespace

UNIFORM_DEVIATION = 3**-0.5  # of a variable in [-1, 1]
MOST_ROWS = 500  # for distances between runs
CLUSTERED = 3.0  # how many times nearer to each other than to new points the runs must lie


class BlindSpots(struct.PyTreeNode):
    middle: Any  # (n,) of the runs
    half: Any  # (n,) half their range, or a constant input's own size
    base: Any  # (n,) their median, in [-1, 1] as all that follows
    means: Any  # (2n,) of the inputs and their squares
    forms: Any  # (3, 2n, 2n) combinations of those that never vary: single inputs, ties, and sums of squares
    slack: Any  # (3,) what rounding leaves of them at the runs
    apart: Any  # (n, n) the pairs of inputs that never leave the base together

    @classmethod
    def of(cls, x: Any, grad: Any, space: Space | None = None) -> "BlindSpots":
        """Gradients show all of this for the inputs that have them. Nothing lies between a switch's two values."""
        xp, n = namespace(x, grad), x.shape[1]
        varies, middle = xp.ptp(x, axis=0) > 0, (x.max(axis=0) + x.min(axis=0)) / 2
        half = xp.where(varies, xp.ptp(x, axis=0) / 2, xp.where(middle == 0, 1, abs(middle) / 2))
        blind = varies if grad is None else varies & (xp.mean(xp.isnan(grad), axis=0) > 0.5)
        if space is not None:
            blind = blind & ~space.categorical & ~(space.discrete & (space.upper - space.lower == 1))
        u = (x - middle) / half
        features, base = xp.concatenate([u, u * u], axis=1), xp.median(u, axis=0)
        centred = features - features.mean(axis=0)

        two_levels = blind & (xp.min(u * u, axis=0) > 1 - 1e-6)
        forms = [xp.diag(1.0 * xp.concatenate([~varies, two_levels]))]
        for used in (xp.concatenate([blind, blind & False]), xp.concatenate([blind, blind & ~two_levels])):
            forms.append(used[:, None] * null_directions(used * centred / UNIFORM_DEVIATION, used.sum()))
        slack = xp.max(xp.sum((centred @ xp.stack(forms)) ** 2, axis=2), axis=1)
        moved = 1.0 * (abs(u - base) > 1e-6)
        apart = (moved.T @ moved == 0) & blind & blind[:, None] & (np.arange(n) > np.arange(n)[:, None])
        return cls(middle, half, base, features.mean(axis=0), xp.stack(forms), 4 * slack + 1e-12, 1.0 * apart)

    @property
    def curvature(self) -> Any:
        """`(n,)` the inputs whose curvature is unseen."""
        return (abs(self.forms[:, len(self.middle) :]) > 0.1).any(axis=(0, 2))

    @property
    def sweeps(self) -> Any:
        """Whether most inputs move alone, so that no run can speak for or against another."""
        return self.apart.sum() > len(self.middle) * (len(self.middle) - 1) / 8

    @property
    def thin(self) -> Any:
        """Whether the design as a whole is thin, and not just a switch or two in it."""
        return self.sweeps | (self.curvature.mean() > 0.5)

    def variance(self, x: Any) -> Any:
        """At the points `(..., n)`, as a share of the output's variance."""
        xp, (unseen, offsets) = namespace(self, x), self._parts(x)
        unseen = xp.max(xp.sum(unseen**2, axis=-1) - self.slack, axis=-1)
        return xp.maximum(unseen, 0) + xp.sum(offsets**2 @ self.apart * offsets**2, axis=-1)

    def features(self, x: np.ndarray) -> np.ndarray:
        """`(rows, k)` values of the unseen quadratics, whose inner products are about their covariance."""
        (unseen, offsets), (first, second) = self._parts(x), np.nonzero(self.apart)
        unseen = unseen * (np.sum(unseen**2, axis=-1) > self.slack)[..., None]
        return np.hstack([unseen[:, self.forms.any(axis=1)], offsets[:, first] * offsets[:, second]])

    def _parts(self, x: Any) -> tuple[Any, Any]:
        xp, u = namespace(self, x), (x - self.middle) / self.half
        centred = xp.concatenate([u, u * u], axis=-1) - self.means
        return xp.tensordot(centred, self.forms, (-1, 1)), u - self.base


def are_clustered(u: Any) -> Any:
    """Whether most runs `(rows, n)` lie far nearer to another run than new points of their ranges do."""
    xp, u = namespace(u), u[:: 1 + len(u) // MOST_ROWS]
    u = (u - u.min(axis=0)) / xp.where(xp.ptp(u, axis=0) > 0, xp.ptp(u, axis=0), 1)
    new = np.random.default_rng(0).random(u.shape) * (xp.ptp(u, axis=0) > 0)

    def squared_distances(a: Any) -> Any:
        return xp.sum(a * a, axis=1)[:, None] + xp.sum(u * u, axis=1) - 2 * a @ u.T

    among = squared_distances(u)
    nearest = xp.median(xp.min(xp.where(among > 1e-12, among, np.inf), axis=1))
    return CLUSTERED**2 * nearest < xp.median(xp.min(squared_distances(new), axis=1))
