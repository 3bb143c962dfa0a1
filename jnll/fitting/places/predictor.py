"""The prediction of an output with places: a weighted mean of networks and bases, within its limits, with its band."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.data.curves import MOST_PLACES
from jnll.fitting.places.band import Band
from jnll.fitting.places.bases import Basis
from jnll.fitting.places.feature_predictor import CurveFeature
from jnll.fitting.places.network import CurveNetwork
from jnll.gp.indicators import Indicators
from jnll.gp.kriging import Kriging
from jnll.gp.validation import NORMAL_SCALE
from jnll.model.bounded import ClippedCurve, Limits
from jnll.model.predictive import Predictive, StraightCurve
from jnll.model.predictor import Predictor
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics import student
from jnll.numerics.arrays import ALL, TINY, Array, Index, xp
from jnll.numerics.correlation import correlation_root
from jnll.numerics.random import standard_normal
from jnll.numerics.rowwise import over_rows

BLOCK = 4  # points that are evaluated together, unless there are more places than a curve can have
LEAST_SCALE = 1e-12  # of the output's size, so that a fixed value can be divided by its scale


class Mean(struct.PyTreeNode):
    """The candidates' weighted mean, in the standard output, at some of the places."""

    s: Array  # (m,) the axis from 0 to 1, or (m, k) a field's coordinates
    columns: Array  # (q,) rising indices of those places
    networks: CurveNetwork | None  # stacked
    bases: tuple[Basis, ...]
    weights: Array  # of the networks, and of each basis

    @property
    def index(self) -> Index:
        """Picks those places from all."""
        return ALL if len(self.columns) == len(self.s) else self.columns

    def __call__(self, w: Array, scores: Array) -> Array:
        """`(3, q)` at one point: the mean, and the variances among the networks and among the candidates.

        `scores` has those of the bases' components that have fits of their own, one basis after another.
        """
        s, members = jnp.asarray(self.s), jnp.zeros((1, len(self.columns)))
        if self.networks is not None:
            at = [(2 * own - 1).astype(jnp.float32) for own in (w, s.reshape(len(s), -1)[self.index])]
            members = jax.vmap(lambda network: network(*at))(self.networks).astype(w.dtype)
        each: list[Array] = [members.mean(axis=0)]
        for basis in self.bases:
            own, scores = scores[: basis.fitted_scores], scores[basis.fitted_scores :]
            each.append(basis(w, own, s, self.index))
        mean = self.weights @ jnp.stack(each)
        among_candidates = jnp.mean((jnp.stack(each) - mean) ** 2, axis=0, where=self.weights[:, None] > 0)
        return jnp.stack([mean, self.weights[0] ** 2 * members.var(axis=0), among_candidates])


class PlacesPredictor(Predictor):
    """Its results have a last axis of places: all of its own, or those that `at_places` has been given."""

    indicators: Indicators
    candidates: Mean
    parts: tuple[Predictor, ...]  # of the scores that have fits of their own
    limits: Limits  # (2, m) a floor and a ceiling at each place. Where all runs agree, they meet.
    band: Band
    gauges: tuple[Kriging, ...]  # whose uncertainty shows how remote a point is from the runs
    usual_variance: Array  # the sum of their squared scales at a held-out run
    between: Array | None = None  # (q, p) the weights that interpolate the places that are asked for
    gap_gauges: tuple[Kriging, ...] = ()  # as the gauges, but each without some runs that lack some places
    gauge_of_place: Array | None = None  # (1 + gap gauges, m) 1 for the one that serves each place

    def at_places(self, columns: np.ndarray, between: np.ndarray | None = None) -> Self:
        return self.replace(candidates=self.candidates.replace(columns=columns), between=between)

    def at_place(self, column: int) -> CurveFeature:
        return CurveFeature(self.chart, self.at_places(np.array([column])))

    def mean(self, x: Array) -> Array:
        return self._interpolated(self._own_limits.clip(self._unclipped(x)[0]))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        scaling, n, w = self.chart.scaling, x.shape[-1], self._features(x)
        of_parts = [part.mean_and_gradient(x) for part in self.parts]
        packed = over_rows(_with_jacobian, self.candidates, w, _scores(x, [one for one, _ in of_parts]), block=1)
        gradient = packed[..., 1 : 1 + n] * self.indicators.is_number / scaling.stretch(x)[..., None, :]
        for k, (_, own) in enumerate(of_parts):
            gradient = gradient + packed[..., 1 + w.shape[-1] + k, None] * own[..., None, :]
        unclipped = scaling.output(packed[..., 0])
        mean = self._own_limits.clip(unclipped)
        gradient = scaling.deviation * gradient * (mean == unclipped)[..., None]
        return self._interpolated(mean), self._interpolated(gradient.mT).mT

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        mean, variance = self._mean_and_variance(x)
        limits = self._own_limits
        varies = ~limits.apply.all(axis=0) | (limits.ends[0] < limits.ends[1])
        scale: Array = xp.sqrt(variance + noise * NORMAL_SCALE**2 * self._noise_variance + TINY)
        prediction = self._interpolated(mean)
        scale = self._interpolated(self.chart.scaling.deviation * (varies * scale + LEAST_SCALE))
        if self.between is not None:
            limits = Limits(limits.ends @ self.between, ~limits.apply @ self.between == 0)
        return Predictive(prediction, scale, scale, ClippedCurve(StraightCurve(prediction, scale), limits))

    def noise(self, x: Array) -> Array:
        deviation = self.chart.scaling.deviation * xp.sqrt(self._noise_variance)
        return self._interpolated(deviation) + xp.zeros_like(x[..., :1])

    def covariance(self, a: Array, b: Array) -> Array:
        """That of the gauges. The errors at any one place are in proportion to it."""
        return sum(one.chart.scaling.deviation**2 * one.covariance(a, b) for one in self.gauges)  # type: ignore[return-value]

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        modes = self._interpolated(self.band.modes[:, self.candidates.columns])
        normal = standard_normal(key, (len(stretch), len(modes), len(x)), like=(x, modes))
        scores = (normal @ correlation_root(self.covariance(x, x)).T).mT @ (modes / xp.linalg.norm(modes, axis=0))
        return self.predictive(x, noise=False).curve(stretch[..., None] * scores)

    def remoteness(self, x: Array) -> Array:
        """`(...)` the factor on the errors at these points. It is about 1 at a held-out run."""
        return xp.sqrt(sum(gauge.scale_at(x) ** 2 for gauge in self.gauges) / self.usual_variance)

    def remoteness_by_place(self, x: Array) -> Array:
        """`(..., q)`, or `(..., 1)` if all places have the same runs."""
        if self.gauge_of_place is None:
            return self.remoteness(x)[..., None]
        of_gaps = [gauge.scale_at(x) / xp.sqrt(self.usual_variance) for gauge in self.gap_gauges]
        return xp.stack([self.remoteness(x), *of_gaps], axis=-1) @ self.gauge_of_place[:, self.candidates.index]

    def transform(self, x: Array) -> Array:
        return self.chart.scaling.standard(self.mean(x)).mean(axis=-1, keepdims=True)

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.gauges[0].blind_spots

    def _unclipped(self, x: Array) -> tuple[Array, Array, Array]:
        """The results of `Mean`, with the first in the user's units."""
        scores = _scores(x, [part.mean(x) for part in self.parts])
        block = BLOCK if len(self.candidates.columns) <= MOST_PLACES else 1
        found = over_rows(Mean.__call__, self.candidates, self._features(x), scores, block=block)
        return self.chart.scaling.output(found[..., 0, :]), found[..., 1, :], found[..., 2, :]

    def _mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        """The prediction before any interpolation, and the variance of its error in the standard output."""
        index, band, source = self.candidates.index, self.band, self
        if band.is_pointwise:
            band, index = band.at(self.candidates.columns), ALL
        elif index is not ALL:  # the band depends on how the whole curve changes
            source = self.at_places(np.arange(len(self.candidates.s)))
        unclipped, among_networks, among_candidates = source._unclipped(x)
        mean = source._own_limits.clip(unclipped)
        variance = band.variance(self.chart.scaling.standard(mean))[..., index] * self.remoteness_by_place(x) ** 2
        if self.gauge_of_place is not None:  # no held-out run has tested a gap, so any disagreement counts there
            variance += (1 - self.gauge_of_place[0, self.candidates.index]) * among_candidates[..., index]
        if band.is_pointwise and self.candidates.networks is not None:
            # Far from a field's features the networks differ only by chance, which their mean averages out.
            among_networks = among_networks / len(self.candidates.networks.offset)
        return mean[..., index], xp.maximum(variance, among_networks[..., index] / student.VARIANCE)

    @property
    def _noise_variance(self) -> Array:
        return (0 * self.band.profile if self.band.noise is None else self.band.noise)[self.candidates.index]

    @property
    def _own_limits(self) -> Limits:
        return jax.tree.map(lambda one: one[:, self.candidates.index], self.limits)

    def _interpolated(self, values: Array) -> Array:
        return values if self.between is None else values @ self.between

    def _features(self, x: Array) -> Array:
        return self.indicators(self.chart.scaling.forward(x))


class PlacesSum(WeightedSum):
    """A weighted sum of predictors that have the same places, as files up to format 4 have for cheap runs."""

    parts: tuple[PlacesPredictor, ...]

    def at_places(self, columns: np.ndarray, between: np.ndarray | None = None) -> Self:
        own = super().at_places(columns)
        if between is not None:
            own = own.with_arrays(lambda array: array @ between)
        return own.replace(parts=tuple(part.at_places(columns, between) for part in self.parts))

    def at_place(self, column: int) -> CurveFeature:
        return CurveFeature(self.chart, self.at_places(np.array([column])))

    def covariance(self, a: Array, b: Array) -> Array:
        return self.parts[0].covariance(a, b)

    def remoteness(self, x: Array) -> Array:
        return self.parts[0].remoteness(x)

    def transform(self, x: Array) -> Array:
        return self.parts[0].transform(x)

    @property
    def active(self) -> int:
        return 1

    @property
    def _spreads_parts(self) -> bool:
        return False


def _scores(x: Array, of_parts: list[Array]) -> Array:
    """With a spare one, since there may be none."""
    return xp.stack([*of_parts, 0 * x[..., 0]], axis=-1)


def _with_jacobian(candidates: Mean, w: Array, scores: Array) -> Array:
    """`(q, 1 + features + scores)`."""
    jacobians = jax.jacfwd(lambda w, scores: candidates(w, scores)[0], argnums=(0, 1))(w, scores)
    return jnp.column_stack([candidates(w, scores)[0], *jacobians])
