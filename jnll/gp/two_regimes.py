"""A predictor for each of two regimes, and the chance of lying in the second."""

import jax
import jax.numpy as jnp
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.gp.edges.classifier import Edge
from jnll.gp.indicators import Indicators
from jnll.gp.runs import padded
from jnll.model.predictive import Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar, standard_normal, xp
from jnll.numerics.rowwise import over_rows

CHUNK = 128  # points in one compiled call
ONSET = 0.15  # the scores over which a quantile leaves the prediction for the far regime
MOST_TAIL = 0.45  # of a regime's own distribution: the quantile function has no derivative at one half
LEAST_CHANCE = 1e-12


class Switch(struct.PyTreeNode):
    """How a point's regime is decided. With neither weight, it is always the first."""

    by_edge: Array  # 1 at a jump, whose edge is learned from the runs' sides
    by_envelope: Array  # at a kink: 1 if the output is the higher of the two regimes, and -1 if the lower
    width: Array  # the gap between them, in standard outputs, over which the envelope's choice becomes sure
    trim: Scalar = 0.0  # the chance below which a regime has no share of the prediction

    def chance(self, of_edge: Array, gap: Array) -> Array:
        """Of the second regime, where `gap` is by how much that lies above the first, in standard outputs."""
        of_envelope = (1 + xp.tanh(self.by_envelope * gap / self.width)) / 2
        return self.by_edge * of_edge + self.by_envelope**2 * of_envelope

    def share(self, chance: Array) -> Array:
        """The second regime's share of the prediction, which is the trimmed mean of the two."""
        return xp.clip((chance - self.trim) / (1 - 2 * self.trim), 0, 1)


class TwoRegimes(Predictor):
    """Its prediction weighs the two by their chances, and its interval spans both wherever both are likely."""

    first: Predictor
    second: Predictor
    indicators: Indicators
    edge: Edge
    switch: Switch

    def mean(self, x: Array) -> Array:
        first, second = self.first.mean(x), self.second.mean(x)
        return _between(first, second, self.switch.share(self._chance(x, first, second)))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        (first, by_first), (second, by_second) = self.first.mean_and_gradient(x), self.second.mean_and_gradient(x)
        chance = self._chance(x, first, second)
        by_features = over_rows(_gradient_of_chance, self.edge, self._features(x), chunk=CHUNK)
        of_edge = by_features[..., : x.shape[-1]] * self.indicators.is_number / self.chart.scaling.stretch(x)
        steepness = 2 * self.switch.by_envelope / (self.switch.width * self.chart.scaling.deviation)
        of_envelope = (steepness * chance * (1 - chance))[..., None] * (by_second - by_first)
        share = self.switch.share(chance)
        by_chance = (share > 0) * (share < 1) * (second - first) / (1 - 2 * self.switch.trim)
        of_chance = by_chance[..., None] * (self.switch.by_edge * of_edge + of_envelope)
        return _between(first, second, share), by_first + share[..., None] * (by_second - by_first) + of_chance

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        first, second = self.first.predictive(x, noise), self.second.predictive(x, noise)
        chance = self._chance(x, first.median, second.median)
        between = xp.sqrt(chance * (1 - chance) / student.VARIANCE + LEAST_CHANCE**2) * (second.median - first.median)
        scale = xp.hypot(_between(first.local_scale, second.local_scale, chance), between)
        share = self.switch.share(chance)
        curve = _MixtureCurve(first, second, chance, share)
        return Predictive(_between(first.median, second.median, share), scale, scale, curve)

    def covariance(self, a: Array, b: Array) -> Array:
        (chance_a, sway_a), (chance_b, sway_b) = self._sway(a), self._sway(b)
        of_first = (1 - chance_a)[:, None] * (1 - chance_b) * self.first.covariance(a, b)
        return of_first + chance_a[:, None] * chance_b * self.second.covariance(a, b) + sway_a @ sway_b.T

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        """Each draw has an edge of its own. The regimes share their random numbers, as they share most of a kernel."""
        first, second = self.first.draw(x, key, stretch), self.second.draw(x, key, stretch)
        chances = self._chances(x).T
        picks = standard_normal(jax.random.fold_in(key, 1), (len(stretch), len(chances)), like=first).argmax(axis=1)
        is_beyond_edge = xp.take(chances, picks, axis=0) > 1 / 2
        is_second = (self.switch.by_edge * is_beyond_edge > 0) | (self.switch.by_envelope * (second - first) > 0)
        return xp.where(is_second, second, first)

    def noise(self, x: Array) -> Array:
        chance = self._chance(x, self.first.mean(x), self.second.mean(x))
        return _between(self.first.noise(x), self.second.noise(x), chance)

    def transform(self, x: Array) -> Array:
        return xp.where(self._has_two, self.chart.scaling.standard(self.mean(x))[..., None], self.first.transform(x))

    def link(self, t: Array) -> Array:
        return xp.where(self._has_two, self.chart.scaling.output(t[..., 0]), self.first.link(t))

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.first.blind_spots

    @property
    def _has_two(self) -> Array:
        """A traced fit has this shape whether it finds a second regime or not."""
        return (self.switch.by_edge != 0) | (self.switch.by_envelope != 0)

    def _chance(self, x: Array, first: Array, second: Array) -> Array:
        return self.switch.chance(self._chances(x).mean(axis=-1), (second - first) / self.chart.scaling.deviation)

    def _chances(self, x: Array) -> Array:
        """`(..., draws)` by the edge."""
        return over_rows(Edge.chances, self.edge, self._features(x), chunk=CHUNK)

    def _sway(self, x: Array) -> tuple[Array, Array]:
        """The chances, and `(rows, draws)` whose inner products are the covariance that comes of the unsure edge."""
        first, second = self.first.mean(x), self.second.mean(x)
        chances = self._chances(x)
        offsets = (chances - chances.mean(axis=1, keepdims=True)) / chances.shape[1] ** 0.5
        gap = self.switch.by_edge * (second - first) / self.chart.scaling.deviation
        return self._chance(x, first, second), gap[:, None] * offsets

    def _features(self, x: Array) -> Array:
        return padded(self.indicators(self.chart.scaling.forward(x)), len(self.edge.mean))


class _MixtureCurve(QuantileCurve):
    """Nearly the quantiles of the mixture. Its median is the prediction.

    From there it goes as far as the regimes' own errors take it, or to a regime that holds more than the tail beyond.
    """

    first: Predictive
    second: Predictive
    chance: Array  # of the second regime
    share: Array  # that it has of the prediction

    def __call__(self, score: Scalar) -> Array:
        centre = _between(self.first.median, self.second.median, self.share)
        side = xp.where(score < 0, -1.0, 1.0)
        farthest = _between(self.first.curve(score), self.second.curve(score), self.share)
        tail = student.cdf(-xp.abs(score))
        for regime, chance in ((self.first, 1 - self.chance), (self.second, self.chance)):
            own_tail = tail / (chance + LEAST_CHANCE)
            quantile = regime.curve(-side * student.quantile(xp.clip(own_tail, LEAST_CHANCE**2, MOST_TAIL)))
            is_reached = xp.clip((1 - own_tail) / (1 - MOST_TAIL), 0, 1) * xp.minimum(xp.abs(score) / ONSET, 1)
            is_unsure = chance < 1  # or the regime's own quantile stands already
            reached = _between(centre, quantile, is_unsure * is_reached)
            farthest = xp.where(side * (reached - farthest) > 0, reached, farthest)
        return farthest


def _between(first: Array, second: Array, share: Array) -> Array:
    """Rounding never takes it beyond either, and so never past a floor."""
    return xp.clip(first + share * (second - first), xp.minimum(first, second), xp.maximum(first, second))


def _gradient_of_chance(edge: Edge, x: Array) -> Array:
    return jax.grad(lambda x: jnp.mean(edge.chances(x)))(x)
