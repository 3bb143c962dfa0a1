"""The intervals of a format 1 default model."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jnll.io.format1.kernel import Kernel
from jnll.model.spread import EvenSpread, student_quantile
from jnll.model.surrogate import Surrogate


class LinkDoubt(struct.PyTreeNode):
    """A table of the variance that the link adds at each active coordinate, in scaled units."""

    coordinates: Any
    variances: Any

    def __call__(self, s: Any) -> Array:
        return jnp.interp(s, self.coordinates, self.variances)


class KernelSpread(EvenSpread):
    """A width that grows with the link's slope, and with the distance from the samples as in kriging.

    In scaled units, the variance is `noise² + scale² (gap + gap_floor) (slope² + slope_floor) + link_doubt(s)`.
    """

    kernel: Kernel
    centres: Any  # (points, features)
    whitening: Any  # the inverse Cholesky factor of the kernel among the centres
    link_doubt: LinkDoubt
    gap_floor: Any
    slope_floor: Any
    scale: Any
    noise: Any

    def half_width(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        return surrogate.scaling.deviation * self.deviation(surrogate, x) * student_quantile(level)

    def deviation(self, surrogate: Surrogate, x: Array) -> Array:
        scaled = surrogate.scaling.forward(x)
        explained = self.whitening @ self.kernel.profile(self.kernel.features(scaled), self.centres)[0]
        outside = jnp.maximum(abs(scaled - 0.5) - 0.5, 0)  # the kriging gap stops at 1, but errors go on growing
        gap = (jnp.maximum(1 - explained @ explained, 0) + self.gap_floor) * (1 + 16 * outside @ outside)
        s = surrogate.transform(x)
        slope = jax.grad(surrogate.curve)(s)[0]
        return jnp.sqrt(self.noise**2 + self.scale**2 * gap * (slope**2 + self.slope_floor) + self.link_doubt(s[0]))
