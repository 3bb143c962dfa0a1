"""The predictor of learned level-set maps: an ensemble of them, blended with the process that gives their intervals."""

import jax
import jax.numpy as jnp
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.gp.indicators import Indicators
from jnll.model.maps import Diagonal
from jnll.model.predictive import MovedCurve, Predictive
from jnll.model.predictor import Predictor
from jnll.nll.additive import Additive
from jnll.nll.network import Network
from jnll.numerics.arrays import Array, xp
from jnll.numerics.rowwise import over_rows

SURE, LOST = 0.08, 0.2  # in widths of the runs' range: beyond the first, the members are ever less believed


class Ensemble(struct.PyTreeNode):
    """Of models that each left one fold of the runs out. It gives the standard output."""

    members: Network | Additive  # stacked
    standardise: Diagonal
    lowest: Array  # (n,) of the runs
    highest: Array
    span: Array | None = None  # (2,) the runs' least and greatest output, if the members hold no law that goes beyond

    def each(self, x: Array) -> tuple[Array, Array]:
        """The members' outputs at one point of the unit box, and how far each may be believed there."""
        width = self.highest - self.lowest
        w = self.standardise.forward(jnp.clip(x, self.lowest - LOST * width, self.highest + LOST * width))
        outputs, confidences = jax.vmap(lambda member: (member(w), member.confidence(w)))(self.members)
        if self.span is not None:
            confidences *= _belief(_outside(outputs, self.span[0], self.span[1]))
        return outputs, confidences * _belief(_outside(x, self.lowest, self.highest).max())

    def __call__(self, x: Array) -> Array:
        """`(2,)` the means of those."""
        return jnp.stack(self.each(x)).mean(axis=1)


class Blend(Predictor):
    base: Predictor
    ensemble: Ensemble
    indicators: Indicators
    weight: Array  # of the ensemble, within the runs' range
    shrinkage: Array  # what that multiplies the base's errors by

    def mean(self, x: Array) -> Array:
        base = self.base.mean(x)
        learned, confidence = self._learned(x)
        return base + self.weight * confidence * (learned - base)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        base, by_base = self.base.mean_and_gradient(x)
        learned, confidence = self._learned(x)
        jacobian = over_rows(_jacobian, self.ensemble, self._features(x))[..., : x.shape[-1]]
        jacobian = jacobian * (self.indicators.is_number / self.chart.scaling.stretch(x))[..., None, :]
        by_learned, by_confidence = self.chart.scaling.deviation * jacobian[..., 0, :], jacobian[..., 1, :]
        of_shift = confidence[..., None] * (by_learned - by_base) + (learned - base)[..., None] * by_confidence
        return base + self.weight * confidence * (learned - base), by_base + self.weight * of_shift

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        base = self.base.predictive(x, noise)
        learned, confidence = self._learned(x)
        prediction = base.prediction + self.weight * confidence * (learned - base.prediction)
        factor = self._factor(confidence)
        curve = MovedCurve(base.curve, base.prediction, prediction, factor)
        return Predictive(prediction, factor * base.scale, factor * base.local_scale, curve)

    def covariance(self, a: Array, b: Array) -> Array:
        factor_a, factor_b = (self._factor(self._learned(x)[1]) for x in (a, b))
        return factor_a[:, None] * factor_b * self.base.covariance(a, b)

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        offsets = self.base.draw(x, key, stretch) - self.base.mean(x)
        return self.mean(x) + self._factor(self._learned(x)[1]) * offsets

    def noise(self, x: Array) -> Array:
        return xp.minimum(self.shrinkage, 1) * self.base.noise(x)

    def transform(self, x: Array) -> Array:
        return xp.where(self.weight > 0, super().transform(x), self.base.transform(x))

    def link(self, t: Array) -> Array:
        return xp.where(self.weight > 0, super().link(t), self.base.link(t))

    @property
    def blind_spots(self) -> BlindSpots | None:
        return self.base.blind_spots

    def _learned(self, x: Array) -> tuple[Array, Array]:
        found = over_rows(Ensemble.__call__, self.ensemble, self._features(x))
        output, confidence = xp.unstack(found, axis=-1)
        return self.chart.scaling.output(output), confidence

    def _factor(self, confidence: Array) -> Array:
        return 1 + confidence * (self.shrinkage - 1)

    def _features(self, x: Array) -> Array:
        return self.indicators(self.chart.scaling.forward(x))


def _outside(values: Array, lowest: Array, highest: Array) -> Array:
    """In widths of the range."""
    return jnp.maximum(lowest - values, values - highest) / jnp.where(highest > lowest, highest - lowest, jnp.inf)


def _belief(outside: Array) -> Array:
    return jnp.clip((LOST - outside) / (LOST - SURE), 0, 1)


def _jacobian(ensemble: Ensemble, x: Array) -> Array:
    return jax.jacrev(ensemble)(x)
