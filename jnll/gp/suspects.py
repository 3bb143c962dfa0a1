"""A run that the others do not predict may be wrong, or it may be true and the feature narrow. Both stay possible.

If it is true, the feature fills an unknown part of the room that the neighbouring runs leave it. So far from the run
there is no doubt, and a further run nearby shrinks what there is.
"""

from typing import Self

import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.gp.indicators import Indicators
from jnll.model.mixture import Gate, Mixture
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, xp
from jnll.numerics.random import standard_normal
from jnll.numerics.rowwise import over_rows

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
        found = over_rows(_nearest, self, self.indicators(x) * self.metric)
        return found[..., 0], found[..., 1], found[..., 2]


class Nearness(Gate):
    suspects: Suspects

    def chances(self, x: Array, means: Array) -> Array:
        chance = CHANCE_TRUE * (1 - self.suspects.nearest(x)[0])
        return xp.stack([1 - chance, chance], axis=-1)[..., None, :]

    def shares(self, x: Array, means: Array) -> Array:
        return np.array([1.0, 0.0]) * xp.ones_like(means)

    @property
    def is_used(self) -> Array:
        return np.array([True, False]) | self.suspects.is_suspect.any()

    def pruned(self) -> Self:
        return self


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


def _nearest(suspects: Suspects, w: Array) -> Array:
    squares = jnp.sum((suspects.runs - w) ** 2, axis=1)
    to_suspect, to_trusted = (
        jnp.min(jnp.where(one, squares, FAR)) for one in (suspects.is_suspect, suspects.is_trusted)
    )
    is_nearest = 1.0 * (suspects.is_suspect & (squares == to_suspect))
    outputs = jnp.where(is_nearest.any(), is_nearest @ suspects.outputs / jnp.maximum(is_nearest.sum(), 1), 1)
    ratio = jnp.minimum((to_suspect + 1 / FAR**2) / (to_trusted + 1 / FAR), ROOM**2)
    return jnp.append(jnp.minimum(jnp.exp(suspects.dimension / 2 * jnp.log(ratio)) / ROOM, 1), outputs)
