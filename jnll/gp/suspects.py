"""A run that the others do not predict may be wrong, or it may be true and the feature narrow. Both stay possible.

If it is true, the feature fills an unknown part of the room that the neighbouring runs leave it. So far from the run
there is no doubt, and a further run nearby shrinks what there is.
"""

import numpy as np
from flax import struct

from jnll.gp.indicators import Indicators
from jnll.model.mixture import Gate, Mixture
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, is_jax, xp
from jnll.numerics.in_numpy import in_chunks
from jnll.numerics.random import standard_normal

CHANCE_TRUE = 0.4  # under a half, so that the median stays with the prediction
ROOM = 2.0  # the most that a feature fills, over the volume that is nearer to its run than to any trusted one
SPREAD = (0.01, 0.25)  # of the feature's height, at the run and at the end of that room
FAR = 1e12  # a squared distance that stands for no run at all


class Suspects(struct.PyTreeNode):
    indicators: Indicators
    metric: Array  # (n,) factors on the scaled inputs
    dimension: Array  # how many inputs matter under that metric
    runs: Array  # (rows, n) under it
    is_trusted: Array  # (rows,)
    is_suspect: Array
    outputs: Array  # (rows, 2) each suspect's standard output, and its distance from the prediction

    def nearest(self, x: Array) -> tuple[Array, Array, Array]:
        """For scaled points: the share of its room that a feature needs to reach each, and its suspect's outputs."""
        w = self.indicators(x) * self.metric
        found = self._nearest(w) if is_jax((w, self)) else in_chunks(self._nearest, w, width=self.runs.size)
        return found[..., 0], found[..., 1], found[..., 2]

    def _nearest(self, w: Array) -> Array:
        squares = xp.sum((self.runs - w[..., None, :]) ** 2, axis=-1)
        to_suspect, to_trusted = (
            xp.min(xp.where(one, squares, FAR), axis=-1, keepdims=True) for one in (self.is_suspect, self.is_trusted)
        )
        is_nearest = 1.0 * (self.is_suspect & (squares == to_suspect))
        count = is_nearest.sum(axis=-1, keepdims=True)
        outputs = xp.where(count > 0, is_nearest @ self.outputs / xp.maximum(count, 1), 1)
        ratio = xp.minimum((to_suspect + 1 / FAR**2) / (to_trusted + 1 / FAR), ROOM**2)
        return xp.concatenate([xp.minimum(xp.exp(self.dimension / 2 * xp.log(ratio)) / ROOM, 1), outputs], axis=-1)


class Nearness(Gate):
    suspects: Suspects

    def chances(self, x: Array, means: Array) -> Array:
        chance = CHANCE_TRUE * (1 - self.suspects.nearest(x)[0])
        return xp.stack([1 - chance, chance], axis=-1)[..., None, :]

    def shares(self, x: Array, means: Array) -> Array:
        return np.array([1.0, 0.0]) * xp.ones_like(means)


class Feature(Predictor):
    """It passes through the nearest suspect run."""

    suspects: Suspects

    def mean(self, x: Array) -> Array:
        return self.predictive(x).prediction

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        scaling = self.chart.scaling
        share, output, height = self.suspects.nearest(scaling.forward(x))
        spread = SPREAD[0] + (SPREAD[1] - SPREAD[0]) * share
        return Predictive.student(scaling.output(output), scaling.deviation * spread * height)

    def covariance(self, a: Array, b: Array) -> Array:
        scale_a, scale_b = (self.predictive(x).scale / self.chart.scaling.deviation for x in (a, b))
        return student.VARIANCE * scale_a[:, None] * scale_b

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        return self.predictive(x).curve(stretch * standard_normal(key, stretch.shape, like=x))


class Doubted(Mixture):
    """Of a predictor that has not seen the suspects, and their feature. The prediction is that of the first alone."""

    def mean(self, x: Array) -> Array:
        return self.parts[0].mean(x)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self.parts[0].mean_and_gradient(x)

    def noise(self, x: Array) -> Array:
        return self.parts[0].noise(x)

    def transform(self, x: Array) -> Array:
        return self.parts[0].transform(x)

    def link(self, t: Array) -> Array:
        return self.parts[0].link(t)
