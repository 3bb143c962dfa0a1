"""What a design cannot show.

A quadratic that is zero at every run could be added to the output unseen, and no fit can learn its size. Thin
designs have simple ones: the square of a two-level input, a product of two inputs that never move together, or the
distance from a tie. Each is given the size of the output's own variation.
"""

import numpy as np
from flax import struct

from jnll.data.leverage import Leverage
from jnll.data.repeats import in_unit_box, squared_distances, usual_squared_gap
from jnll.data.space import Space
from jnll.data.ties import null_directions
from jnll.numerics.arrays import Array, Scalar, is_traced, squared_lengths, xp

UNIFORM_DEVIATION = 3**-0.5  # of a variable in [-1, 1]
MOST_ROWS = 500  # for distances between runs
CLUSTERED = 3.0  # how many times nearer to each other than to new points the runs must lie
SAME = 1e-6  # places in [-1, 1] that differ by less are one
SLACK = 4  # times what rounding leaves of a form at the runs, which a new point may have too
INVOLVED = 0.1  # the coefficient from which an input counts as part of a form
SWEPT_PAIRS = 1 / 4  # the share of pairs that never move together, from which a design counts as sweeps


class BlindSpots(struct.PyTreeNode):
    middle: Array  # (n,) of the runs
    half: Array  # (n,) half their range, or a constant input's own size
    base: Array  # (n,) their median, in [-1, 1] as all that follows
    means: Array  # (2n,) of the inputs and their squares
    forms: Array  # (3, 2n, 2n) combinations of those that never vary: single inputs, ties, and sums of squares
    slack: Array  # (3,) what rounding leaves of them at the runs
    apart: Array  # (n, n) the pairs of inputs that never leave the base together
    leverage: Leverage | None = None

    @classmethod
    def of(cls, x: Array, grad: Array | None, space: Space | None = None) -> "BlindSpots":
        """Gradients show all of this for the inputs that have them. Nothing lies between a switch's two values."""
        n = x.shape[1]
        varies = xp.ptp(x, axis=0) > 0
        middle = (x.max(axis=0) + x.min(axis=0)) / 2
        half = xp.where(varies, xp.ptp(x, axis=0) / 2, xp.where(middle == 0, 1, abs(middle) / 2))
        is_blind = varies if grad is None else varies & (xp.mean(xp.isnan(grad), axis=0) > 1 / 2)
        if space is not None:
            has_two_values = np.array([len(values) == 2 for values in space.lists] or False)
            is_switch = has_two_values | (space.whole & (space.upper - space.lower == 1))
            is_blind = is_blind & ~space.categorical & ~is_switch

        u = (x - middle) / half
        features = xp.concatenate([u, u * u], axis=1)
        centred = features - features.mean(axis=0)
        has_two_levels = is_blind & (xp.min(u * u, axis=0) > 1 - SAME)

        def null_forms(of_squares: Array) -> Array:
            is_used = xp.concatenate([is_blind, of_squares])
            return is_used[:, None] * null_directions(is_used * centred / UNIFORM_DEVIATION, is_used.sum())

        single_inputs = xp.diag(1.0 * xp.concatenate([~varies, has_two_levels]))
        forms = xp.stack([single_inputs, null_forms(xp.zeros_like(is_blind)), null_forms(is_blind & ~has_two_levels)])
        rounding = xp.max(squared_lengths(centred @ forms), axis=1)

        base = xp.median(u, axis=0)
        has_moved = 1.0 * (abs(u - base) > SAME)
        apart = (has_moved.T @ has_moved == 0) & is_blind & is_blind[:, None] & np.triu(np.ones((n, n), bool), 1)
        slack, leverage = SLACK * rounding + SAME**2, None if space is None else Leverage.of(x, space)
        return cls(middle, half, base, features.mean(axis=0), forms, slack, 1.0 * apart, leverage)

    def widening(self, x: Array) -> Scalar:
        """`(...)` the factor on an error at the points `(..., n)`, where they lie farther out than the runs."""
        return 1.0 if self.leverage is None else self.leverage.widening(x)

    @property
    def curvature(self) -> Array:
        """`(n,)` the inputs whose curvature is unseen."""
        return (xp.abs(self.forms[:, len(self.middle) :]) > INVOLVED).any(axis=(0, 2))

    @property
    def sweeps(self) -> Array:
        """Whether most inputs move alone, so that no run can speak for or against another."""
        n = len(self.middle)
        return self.apart.sum() > SWEPT_PAIRS * n * (n - 1) / 2

    @property
    def thin(self) -> Array:
        """Whether the design as a whole is thin, and not just a switch or two in it."""
        return self.sweeps | (self.curvature.mean() > 0.5)

    def variance(self, x: Array) -> Array:
        """At the points `(..., n)`, as a share of the output's variance."""
        unseen, offsets = self._parts(x)
        unseen = xp.max(squared_lengths(unseen) - self.slack, axis=-1)
        return xp.maximum(unseen, 0) + xp.sum(offsets**2 @ self.apart * offsets**2, axis=-1)

    def features(self, x: Array) -> Array:
        """`(rows, k)` values of the unseen quadratics, whose inner products are about their covariance."""
        unseen, offsets = self._parts(x)
        unseen = unseen * (squared_lengths(unseen) > self.slack)[..., None]
        first, second = np.triu_indices(len(self.middle), 1) if is_traced(self.apart) else np.nonzero(self.apart)
        products = offsets[:, first] * offsets[:, second] * self.apart[first, second]
        return xp.hstack([unseen.reshape(len(x), -1), products])

    def _parts(self, x: Array) -> tuple[Array, Array]:
        u = (x - self.middle) / self.half
        centred = xp.concatenate([u, u * u], axis=-1) - self.means
        return xp.tensordot(centred, self.forms, (-1, 1)), u - self.base


def are_clustered(u: Array) -> Array:
    """Whether most runs `(rows, n)` lie far nearer to another run than new points of their ranges do."""
    u = in_unit_box(u[:: 1 + len(u) // MOST_ROWS])
    new = np.random.default_rng(0).random(u.shape) * (xp.ptp(u, axis=0) > 0)
    return CLUSTERED**2 * usual_squared_gap(u, SAME) < xp.median(xp.min(squared_distances(new, u), axis=1))
