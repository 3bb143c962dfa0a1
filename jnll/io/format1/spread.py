"""The intervals of a format 1 default model."""

import jax
import jax.numpy as jnp
from flax import struct

from jnll.io.format1.kernel import Kernel
from jnll.model.predictive import Predictive
from jnll.nll.level_set import Composition, LevelSet
from jnll.numerics.arrays import Array
from jnll.numerics.rowwise import over_rows

GROWTH_OUTSIDE = 16  # of the variance with the squared distance from the box, where the kriging gap stops at 1


class LinkDoubt(struct.PyTreeNode):
    """A table of the variance that the link adds at each active coordinate, in scaled units."""

    coordinates: Array
    variances: Array

    def __call__(self, s: Array) -> Array:
        return jnp.interp(s, self.coordinates, self.variances)


class KernelSpread(struct.PyTreeNode):
    """A width that grows with the link's slope, and with the distance from the samples as in kriging.

    In scaled units, the variance is `noise² + scale² (gap + gap_floor) (slope² + slope_floor) + link_doubt(s)`.
    """

    kernel: Kernel
    centres: Array  # (points, features)
    whitening: Array  # the inverse Cholesky factor of the kernel among the centres
    link_doubt: LinkDoubt
    gap_floor: Array
    slope_floor: Array
    scale: Array
    noise: Array

    def predictive(self, predictor: LevelSet, x: Array) -> Predictive:
        return Predictive.student(predictor.mean(x), over_rows(_scale, (self, predictor.composition), x))


def _scale(parts: tuple[KernelSpread, Composition], x: Array) -> Array:
    spread, model = parts
    scaled = model.chart.scaling.forward(x)
    explained = spread.whitening @ spread.kernel.profile(spread.kernel.features(scaled), spread.centres)[0]
    outside = jnp.maximum(jnp.abs(scaled - 0.5) - 0.5, 0)
    gap = (jnp.maximum(1 - explained @ explained, 0) + spread.gap_floor) * (1 + GROWTH_OUTSIDE * outside @ outside)
    t = model.transform(x)
    slope = jax.grad(model.curve)(t)[0]
    variance = spread.noise**2 + spread.scale**2 * gap * (slope**2 + spread.slope_floor) + spread.link_doubt(t[0])
    return model.chart.scaling.deviation * jnp.sqrt(variance)
