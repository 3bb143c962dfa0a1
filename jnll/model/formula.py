"""An output that is arithmetic on the inputs and on other outputs. It is evaluated, and not fitted."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np
from flax import struct

from jnll.expressions.limits import Term, term_of
from jnll.expressions.parsing import parse_number
from jnll.expressions.tree import Vocabulary
from jnll.model.constant import PointMass
from jnll.model.predictive import Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import Array, Scalar, xp
from jnll.numerics.rowwise import over_rows


class Arithmetic(NamedTuple):
    text: str
    names: tuple[str, ...]  # of the inputs
    outputs: tuple[str, ...]  # and features, that the text speaks of

    def __call__(self, x: Array, values: Sequence[Array]) -> Array:
        """At points `(..., n)`, with each output's values there. Those may have further axes in front."""
        return _term(self)(x, dict(zip(self.outputs, values, strict=True))) + xp.zeros_like(x[..., 0])


@lru_cache(maxsize=256)
def _term(arithmetic: Arithmetic) -> Term:
    tree = parse_number(arithmetic.text, Vocabulary(arithmetic.names, arithmetic.outputs), "formula")
    return term_of(tree, arithmetic.names)


class Formula(Predictor):
    """The errors of the outputs that it speaks of add in quadrature, times `factor` for their correlation."""

    parts: tuple[Predictor, ...]
    factor: Array
    arithmetic: Arithmetic = struct.field(pytree_node=False)

    def mean(self, x: Array) -> Array:
        return self.arithmetic(x, [part.mean(x) for part in self.parts])

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        of_parts = [part.mean_and_gradient(x) for part in self.parts]
        values = [mean for mean, _ in of_parts]
        gradient, slopes = self.derivatives(x, values)
        for slope, (_, own) in zip(slopes, of_parts, strict=True):
            gradient = gradient + slope[..., None] * own
        return self.arithmetic(x, values), gradient

    def derivatives(self, x: Array, values: Sequence[Array]) -> tuple[Array, list[Array]]:
        """By the inputs, `(..., n)`, and by each output, `(...)`."""
        n = x.shape[-1]
        both = xp.concatenate([x, *(xp.asarray(value)[..., None] for value in values)], axis=-1)
        found = over_rows(_gradient, self.replace(chart=None, parts=()), both)
        return found[..., :n], [found[..., n + k] for k in range(len(values))]

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        parts = tuple(part.predictive(x, noise) for part in self.parts)
        prediction = self.arithmetic(x, [part.prediction for part in parts])
        curve = _FormulaCurve(x, parts, self.factor, self.arithmetic) if parts else PointMass(prediction)
        scale = (curve(1.0) - curve(-1.0)) / 2
        return Predictive(prediction, scale, scale, curve)

    def covariance(self, a: Array, b: Array) -> Array:
        covariance = xp.zeros_like(a[:, :1] * b[:, 0])
        for part, at_a, at_b in zip(self.parts, self._slopes(a), self._slopes(b), strict=True):
            ratio = self.factor * part.chart.scaling.deviation / self.chart.scaling.deviation
            covariance = covariance + ratio**2 * at_a[:, None] * at_b * part.covariance(a, b)
        return covariance

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        return super().draw(x, key, stretch) if self.parts else self.mean(x) + xp.zeros_like(stretch)

    def noise(self, x: Array) -> Array:
        noise = xp.zeros_like(x[..., 0])
        for part, slope in zip(self.parts, self._slopes(x), strict=True):
            noise = xp.hypot(noise, slope * part.noise(x))
        return noise

    def _slopes(self, x: Array) -> list[Array]:
        return self.derivatives(x, [part.mean(x) for part in self.parts])[1] if self.parts else []


def _gradient(formula: Formula, point: Array) -> Array:
    n = len(formula.arithmetic.names)
    return jax.grad(lambda point: formula.arithmetic(point[:n], list(point[n:])))(point)


class _FormulaCurve(QuantileCurve):
    """Each output in turn goes towards its own quantiles, as far as that moves the formula the score's way.

    It may have to stop short of them, as y does at 8.5 for a low quantile of `abs(y - 8.5)`.
    """

    x: Array
    parts: tuple[Predictive, ...]
    factor: Array
    arithmetic: Arithmetic = struct.field(pytree_node=False)

    def __call__(self, score: Scalar, stops: int = 16) -> Array:
        medians = [part.median for part in self.parts]
        median = self.arithmetic(self.x, medians)
        distance = xp.zeros_like(median * score)
        shares = np.linspace(0, 1, stops + 1).reshape(-1, *[1] * distance.ndim)
        for k, part in enumerate(self.parts):
            path = xp.concatenate([medians[k] + shares * (part.curve(side * score) - medians[k]) for side in (-1, 1)])
            with np.errstate(all="ignore"):
                moved = self.arithmetic(self.x, [*medians[:k], path, *medians[k + 1 :]])
            distance = xp.hypot(distance, xp.max(xp.nan_to_num(xp.sign(score) * (moved - median)), axis=0))
        return median + xp.sign(score) * self.factor * distance
