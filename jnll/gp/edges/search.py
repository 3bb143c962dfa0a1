"""A search for regimes: the labels under which a few smooth functions explain the runs best.

Each start fits one function to each regime by kriging, moves the runs to the regimes that suit them, and repeats with
an ever smaller nugget. At a kink a run belongs to the lowest or highest function (Magnani and Boyd, 2009). At a jump
it belongs to the one that predicts it best, if its neighbours agree. The marginal likelihood picks among the starts.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from jnll.data.repeats import squared_distances
from jnll.gp.left_out import LeftOut
from jnll.gp.regimes import MOST_REGIMES, one_hot
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, Scalar, softmax

MOST_ROWS = 128  # that are searched. The others join the regime that predicts them best.
LENGTHSCALE = 4.0  # in standard deviations of the weighted inputs
OFFSET_VARIANCE = 4.0
UNCOUNTED = 1e6  # the nugget of a run that is left out

KINK_COUNTS = np.tile([2, 2, 3, 3, 3, 3, 4, 4], 3)  # of regimes, for each start
KINK_NUGGETS = np.logspace(-2, -6, 20)
KINK_WIDTHS = np.geomspace(0.3, 0.01, 20)  # over which the functions blend
DAMPING = 0.4

JUMP_COUNTS = np.array([2, 3, 4])
JUMP_NUGGETS = np.logspace(0.5, -4, 10)
JUMP_SHARING = 0.99  # of the kernel: the sides of a jump are often nearly parallel
NEIGHBOURS = 3.0  # the rank over which a neighbour's vote fades
STRAY = 0.005  # the chance of a label that no neighbour has
REGIME_COST = 0.15  # in log likelihood for each run: any smooth function is fitted a little better in pieces
MOVE_COST = 8.0  # in log likelihood, for a run to leave the regime that the best start gave it

# Each row gives the regimes new labels: their own, or with two of them joined.
MERGERS = np.array(
    [
        [*range(MOST_REGIMES)],
        *(
            np.where(np.arange(MOST_REGIMES) == b, a, range(MOST_REGIMES))
            for a, b in combinations(range(MOST_REGIMES), 2)
        ),
    ]
)
SETTINGS = np.array([(length, nugget) for length in (0.5, 1.2, 3.0) for nugget in (1e-6, 1e-3, 1e-1)])


class Partition(NamedTuple):
    sides: Array  # (rows,) each run's regime, in the order of the regimes' mean outputs
    is_stray: Array  # (rows,) alone in a regime, and so given the nearest other
    evidence: Array  # the gain in log likelihood over one regime, for each run
    error: Array  # the mean absolute residual of a run that is left out


def likeliest_partition(w: Array, y: Array, is_counted: Array, priority: Array) -> Partition:
    """Of runs with weighted inputs `(rows, n)` and standard outputs. Those that have priority are searched first."""
    rows = np.argsort(-1.0 * is_counted * (1 + priority), stable=True)[:MOST_ROWS]
    search = _Search(w[rows], np.where(is_counted, y, 0)[rows], is_counted[rows])
    jumps, kinks = search.jumps(), search.kinks()
    sharings = np.repeat([JUMP_SHARING, 0.0], [len(jumps), len(kinks)])
    starts = np.concatenate([jumps, kinks])
    best = search.log_posteriors(starts, sharings[:, None, None]).argmax()
    sharing = sharings[best]

    # The best start may have cut a regime in two.
    merged = MERGERS[:, starts[best]]
    sides = merged[search.log_posteriors(merged, sharing).argmax()]

    lengths, nuggets = SETTINGS.T[..., None, None]
    of_best, of_one = (search.log_likelihood(own, sharing, lengths, nuggets) for own in (sides, 0 * sides))
    length, nugget = SETTINGS[of_best.argmax()]

    gain = search.log_prior(sides[None])[0] + of_best.max() - of_one.max()
    is_in = search.members(search.reassigned(sides[None], sharing, length, nugget, MOVE_COST)[0])
    left_out = LeftOut.of(search.covariance(is_in, sharing, length, nugget), search.y[:, None])
    predicted = _of_each_regime(_kernel(w, search.w, length), left_out.weights.T, is_in, sharing)
    is_regime = is_in.sum(axis=0) > 1
    nearest = np.where(is_regime, np.abs(predicted - y[:, None]), np.inf).argmin(axis=1)
    means = np.where(is_regime, search.y @ is_in / (is_in.sum(axis=0) + TINY), np.inf)
    return Partition(
        sides=np.argsort(np.argsort(means))[nearest],
        is_stray=np.isin(np.arange(len(y)), rows[is_in @ ~is_regime > 0]),
        evidence=np.where(is_regime.sum() > 1, gain / search.is_counted.sum(), 0),
        error=np.asarray(np.mean(np.abs(left_out.residuals[:, 0]), where=is_in @ is_regime > 0)),
    )


class _Search(NamedTuple):
    """Labels are `(starts, rows)`, and memberships `(starts, rows, regimes)`."""

    w: Array
    y: Array
    is_counted: Array

    def kinks(self) -> Array:
        """By Gauss-Newton steps on a soft maximum of the functions, which start as random planes."""
        starts = len(KINK_COUNTS)
        signs = (-1.0) ** np.arange(starts)[:, None, None]
        is_used = np.arange(MOST_REGIMES) < KINK_COUNTS[:, None, None]
        slopes = is_used * np.random.default_rng(0).normal(size=(starts, self.w.shape[1], MOST_REGIMES))
        planes = self.w @ (slopes - slopes.sum(axis=-1, keepdims=True) / KINK_COUNTS[:, None, None])
        kernel = _kernel(self.w, self.w, LENGTHSCALE)
        means = 2 * KINK_WIDTHS[0] * planes / (planes.std(axis=1, keepdims=True) + TINY)
        for step, (width, nugget) in enumerate(zip(KINK_WIDTHS, KINK_NUGGETS, strict=True)):
            shares = softmax(np.where(is_used, signs * means / width, -np.inf))
            entropy = -np.sum(shares * np.log(shares + TINY), axis=-1, keepdims=True)
            is_in = shares * self.is_counted[:, None]
            covariance = (kernel + OFFSET_VARIANCE) * (is_in @ is_in.mT) + self._nuggets(nugget)
            weights = np.linalg.solve(covariance, self.y[:, None] - signs * width * entropy)
            fitted = (kernel + OFFSET_VARIANCE) @ (weights * is_in)
            means = fitted + DAMPING * (step > 0) * (means - fitted)
        return np.where(is_used, signs * means, -np.inf).argmax(axis=-1)

    def jumps(self) -> Array:
        """From clusters in the outputs, and in what a plane or a smooth function leaves of them."""
        kernel = _kernel(self.w, self.w, LENGTHSCALE)
        smooth = (self.w @ self.w.T + OFFSET_VARIANCE, kernel + OFFSET_VARIANCE)
        guides = [self.y, *(np.linalg.solve(one + self._nuggets(1.0), self.y) for one in smooth)]
        sides: Array = np.concatenate([self._clusters(guide) for guide in guides])
        for nugget in JUMP_NUGGETS:
            sides = self.reassigned(sides, JUMP_SHARING, LENGTHSCALE, nugget)
        return sides

    def reassigned(self, sides: Array, sharing: Scalar, length: Scalar, nugget: Scalar, cost: float = 0.0) -> Array:
        """With each run in the regime that predicts it best from the other runs, if its neighbours agree."""
        is_in = self.members(sides)
        precision, weights, residuals, _ = LeftOut.of(self.covariance(is_in, sharing, length, nugget), self.y[:, None])
        without_each = weights.mT - precision * residuals
        errors = self.y[:, None] - _of_each_regime(_kernel(self.w, self.w, length), without_each, is_in, sharing)
        usual = np.nanmedian(np.where(self.is_counted[:, None], np.abs(residuals), np.nan), axis=1, keepdims=True)
        fits = (
            student.log_density(errors / (2**0.5 * usual + np.finfo(float).eps)) + self.log_votes(sides) + cost * is_in
        )

        # A run that is alone in its regime stays there, unless another explains it.
        others = is_in.sum(axis=1, keepdims=True) - is_in
        return np.where(others > 0, fits, np.where(is_in > 0, 2 * np.log(STRAY), -np.inf)).argmax(axis=-1)

    def log_posteriors(self, sides: Array, sharing: Scalar) -> Array:
        """`(starts,)` under the smoothest settings, and with the cost of each regime."""
        smoothest = np.max([self.log_likelihood(sides, sharing, *setting) for setting in SETTINGS[-3:-1]], axis=0)
        costs = REGIME_COST * self.is_counted.sum() * self.members(sides).any(axis=1).sum(axis=1)
        return smoothest + self.log_prior(sides) - costs

    def log_prior(self, sides: Array) -> Array:
        return np.sum(self.members(sides) * self.log_votes(sides), axis=(1, 2))

    def members(self, sides: Array) -> Array:
        return one_hot(sides) * self.is_counted[:, None]

    def covariance(self, is_in: Array, sharing: Scalar, length: Scalar, nugget: Scalar) -> Array:
        is_same = is_in @ is_in.mT
        coupling = sharing * (self.is_counted[:, None] & self.is_counted) + (1 - sharing) * is_same
        return _kernel(self.w, self.w, length) * coupling + OFFSET_VARIANCE * is_same + self._nuggets(nugget)

    def log_likelihood(self, sides: Array, sharing: Scalar, length: Scalar, nugget: Scalar) -> Array:
        """`(starts,)` with the variance profiled out."""
        factor = np.linalg.cholesky(self.covariance(self.members(sides), sharing, length, nugget))
        squares = np.array([np.sum(solve_triangular(one, self.y, lower=True) ** 2) for one in factor])
        log_roots = np.log(np.diagonal(factor, axis1=1, axis2=2))
        return -self.is_counted.sum() / 2 * np.log(squares + TINY) - log_roots @ self.is_counted

    def log_votes(self, sides: Array) -> Array:
        """The logarithm of each regime's chance for each run, going by its neighbours."""
        is_other = self.is_counted & ~np.eye(len(self.y), dtype=bool)
        distances = np.where(is_other, squared_distances(self.w, self.w), np.inf)
        votes = is_other * np.exp(-np.argsort(np.argsort(distances, axis=1), axis=1) / NEIGHBOURS)
        return np.log(STRAY + (1 - MOST_REGIMES * STRAY) * votes / votes.sum(axis=1, keepdims=True) @ one_hot(sides))

    def _clusters(self, values: Array) -> Array:
        """For each count, by k-means from centres that are spread evenly over the range."""
        low = np.min(values, where=self.is_counted, initial=np.inf)
        high = np.max(values, where=self.is_counted, initial=-np.inf)
        places = np.arange(MOST_REGIMES) / (JUMP_COUNTS[:, None] - 1)
        centres = low + (high - low) * places
        for _ in range(MOST_REGIMES):
            sides = np.where(places[:, None] <= 1, np.abs(values[:, None] - centres[:, None]), np.inf).argmin(axis=-1)
            is_in = self.members(sides)
            centres = (values @ is_in + TINY * centres) / (is_in.sum(axis=1) + TINY)
        return sides

    def _nuggets(self, nugget: Scalar) -> Array:
        return np.eye(len(self.y)) * np.where(self.is_counted, nugget, UNCOUNTED)


def _of_each_regime(kernel: Array, weights: Array, is_in: Array, sharing: Scalar) -> Array:
    """`(..., points, regimes)` predictions, from the kernel `(points, rows)` and the runs' weights."""
    shared = sharing * (kernel * weights) @ is_in.sum(axis=-1, keepdims=True)
    return shared + ((1 - sharing) * kernel + OFFSET_VARIANCE) * weights @ is_in


def _kernel(a: Array, b: Array, length: Scalar) -> Array:
    """A plane, and a Gaussian whose variance grows with its length so that it can still bend."""
    return a @ b.T + length**3 * np.exp(-squared_distances(a, b) / (2 * length**2))
