"""An error of the same size everywhere, from the residuals on held-out runs (split conformal prediction)."""

import numpy as np
from flax import struct

from jnll.model.predictive import MATCHED_QUANTILE, Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar, xp


class Residuals(struct.PyTreeNode):
    sizes: Array  # (count,) absolute values, sorted

    def predictive(self, predictor: Predictor, x: Array) -> Predictive:
        median = predictor.mean(x)
        score = float(student.quantile(MATCHED_QUANTILE))
        scale = xp.full_like(median, self.reach(score) / score)
        return Predictive(median, scale, scale, _ResidualCurve(median, self))

    def reach(self, score: Scalar) -> Array:
        """The half-width of the interval that ends at this score. Past the largest residual, it has Student's tails."""
        count = len(self.sizes)
        level = 1 - 2 * student.cdf(-xp.abs(score))
        last_score = float(student.quantile((1 + self.highest_level) / 2))
        within = xp.interp(level * (count + 1), np.arange(count + 1.0), xp.pad(self.sizes, (1, 0)))
        return within * xp.maximum(xp.abs(score) / last_score, 1)

    @property
    def highest_level(self) -> float:
        return len(self.sizes) / (len(self.sizes) + 1)


class _ResidualCurve(QuantileCurve):
    median: Array
    residuals: Residuals

    def __call__(self, score: Scalar) -> Array:
        return self.median + xp.sign(score) * self.residuals.reach(score)

    @property
    def highest_level(self) -> float:
        return self.residuals.highest_level
