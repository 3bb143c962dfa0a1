"""How far the truth may lie from a prediction."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jnll.model.kernel import Kernel
from jnll.model.surrogate import Surrogate


class Spread(Protocol):
    def half_width(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        """Half the interval at one point, with x and the result in the user's units."""


class ResidualSpread(struct.PyTreeNode):
    """One width everywhere, from the errors on held-out rows (split conformal prediction)."""

    misses: Any  # (count,) absolute errors, sorted

    def half_width(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        count = len(self.misses)
        return jnp.interp(level * (count + 1), jnp.arange(count + 1.0), jnp.pad(self.misses, (1, 0)))

    @property
    def highest_level(self) -> float:
        return len(self.misses) / (len(self.misses) + 1)


class LinkDoubt(struct.PyTreeNode):
    """A table of the variance that the link adds at each active coordinate, in scaled units."""

    coordinates: Any
    variances: Any

    def __call__(self, s: Any) -> Array:
        return jnp.interp(s, self.coordinates, self.variances)


class KernelSpread(struct.PyTreeNode):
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
        return surrogate.scaling.deviation * self.deviation(surrogate, x) * _student_quantile(level)

    def deviation(self, surrogate: Surrogate, x: Array) -> Array:
        scaled = surrogate.scaling.forward(x)
        explained = self.whitening @ self.kernel.profile(self.kernel.features(scaled), self.centres)[0]
        outside = jnp.maximum(abs(scaled - 0.5) - 0.5, 0)  # the kriging gap stops at 1, but errors go on growing
        gap = (jnp.maximum(1 - explained @ explained, 0) + self.gap_floor) * (1 + 16 * outside @ outside)
        s = surrogate.transform(x)
        slope = jax.grad(surrogate.curve)(s)[0]
        return jnp.sqrt(self.noise**2 + self.scale**2 * gap * (slope**2 + self.slope_floor) + self.link_doubt(s[0]))


def _student_quantile(level: Array) -> Array:
    """The half-width for Student's t with 4 degrees of freedom, whose quantile has a closed form."""
    root = jnp.sqrt(1 - level**2)
    return 2 * jnp.sqrt(jnp.maximum(jnp.cos(jnp.arccos(root) / 3) / root - 1, 0))
