"""Several outputs that each have a predictor of their own."""

from collections.abc import Sequence

import jax

from jnll.data.blind_spots import BlindSpots
from jnll.model.predictive import Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array, Scalar, xp


class Stack(Predictor):
    """Its results are those of the parts, side by side on a last axis."""

    parts: tuple[Predictor, ...]

    @classmethod
    def of(cls, parts: Sequence[Predictor]) -> "Stack":
        return cls(parts[0].chart, tuple(parts))

    def mean(self, x: Array) -> Array:
        return xp.stack([part.mean(x) for part in self.parts], axis=-1)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        means, gradients = zip(*(part.mean_and_gradient(x) for part in self.parts), strict=True)
        return xp.stack(means, axis=-1), xp.stack(gradients, axis=-2)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        parts = [part.predictive(x, noise) for part in self.parts]
        return Predictive(
            prediction=xp.stack([part.prediction for part in parts], axis=-1),
            scale=xp.stack([part.scale for part in parts], axis=-1),
            local_scale=xp.stack([part.local_scale for part in parts], axis=-1),
            curve=_StackedCurve(tuple(part.curve for part in parts)),
        )

    def noise(self, x: Array) -> Array:
        return xp.stack([part.noise(x) for part in self.parts], axis=-1)

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        keys = jax.random.split(key, len(self.parts))
        return xp.stack([part.draw(x, key, stretch) for part, key in zip(self.parts, keys, strict=True)], axis=-1)

    @property
    def knows_its_error(self) -> bool:
        return all(part.knows_its_error for part in self.parts)

    @property
    def blind_spots(self) -> BlindSpots | None:
        return next((part.blind_spots for part in self.parts if part.blind_spots is not None), None)


class _StackedCurve(QuantileCurve):
    curves: tuple[QuantileCurve, ...]

    def __call__(self, score: Scalar) -> Array:
        return xp.stack([curve(own) for curve, own in self._dealt(score)], axis=-1)

    def score(self, y: Array) -> Array:
        return xp.stack([curve.score(own) for curve, own in self._dealt(y)], axis=-1)

    def cdf(self, y: Array) -> Array:
        return xp.stack([curve.cdf(own) for curve, own in self._dealt(y)], axis=-1)

    def log_density(self, y: Array) -> Array:
        return xp.stack([curve.log_density(own) for curve, own in self._dealt(y)], axis=-1)

    def mass(self, y: Array) -> Array:
        return xp.stack([*xp.broadcast_arrays(*(curve.mass(own) for curve, own in self._dealt(y)))], axis=-1)

    def moments(self) -> tuple[Array, Array]:
        means, deviations = zip(*(curve.moments() for curve in self.curves), strict=True)
        return xp.stack(means, axis=-1), xp.stack(deviations, axis=-1)

    @property
    def highest_level(self) -> float:
        return min(curve.highest_level for curve in self.curves)

    def _dealt(self, values: Scalar) -> list[tuple[QuantileCurve, Array]]:
        """Each curve with its own entries of the last axis."""
        spread = xp.broadcast_to(values, (*xp.shape(values)[:-1], len(self.curves)))
        return [(curve, spread[..., j]) for j, curve in enumerate(self.curves)]
