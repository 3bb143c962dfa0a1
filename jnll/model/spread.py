"""How far the truth may lie from a prediction."""

from typing import Any, Protocol

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array

from jnll.data.blind_spots import BlindSpots
from jnll.model.maps.warp import Warp
from jnll.model.surrogate import Surrogate
from jnll.numerics.rowwise import namespace

EDGE = 0.05  # of the runs' range in the active coordinate: about the gap between the outermost two


class Spread(Protocol):
    def interval(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        """Lower and upper at one point, `(2,)`, with x and the result in the user's units."""


class PosteriorSpread(struct.PyTreeNode):
    """Student's t in the active coordinate. Its scale is the posterior's deviation, and what the runs cannot show."""

    calibration: Any  # how large the held-out misses were, in the posterior's deviations
    blind_spots: BlindSpots

    def interval(self, surrogate: Any, x: Array, level: Array) -> Array:
        t, deviation = surrogate.transform(x), surrogate.head.posterior(surrogate.scaling.forward(x), "deviation")
        variance = (self._factor(t[0], surrogate.curve.warp) * deviation) ** 2 + self.blind_spots.variance(x)
        return jax.vmap(surrogate.link)(t + jnp.array([[-1], [1]]) * jnp.sqrt(variance) * student_quantile(level))

    def _factor(self, t: Array, warp: Warp) -> Array:
        """No held-out run has tested the link beyond the runs' outputs, so there the calibration may only widen."""
        low, high = warp.forward(jnp.arange(2.0))
        beyond = jnp.clip(1 - jnp.minimum(t - low, high - t) / (EDGE * (high - low)), 0, 1)
        return self.calibration + beyond * jnp.maximum(1 - self.calibration, 0)


class EvenSpread(struct.PyTreeNode):
    """An interval that reaches as far down as up."""

    def half_width(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        raise NotImplementedError

    def interval(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        return surrogate.predict(x) + jnp.array([-1, 1]) * self.half_width(surrogate, x, level)


class ResidualSpread(EvenSpread):
    """One width everywhere, from the errors on held-out rows (split conformal prediction)."""

    misses: Any  # (count,) absolute errors, sorted

    def half_width(self, surrogate: Surrogate, x: Array, level: Array) -> Array:
        count = len(self.misses)
        return jnp.interp(level * (count + 1), jnp.arange(count + 1.0), jnp.pad(self.misses, (1, 0)))

    @property
    def highest_level(self) -> float:
        return len(self.misses) / (len(self.misses) + 1)


def student_quantile(level: Any) -> Any:
    """The half-width for Student's t with 4 degrees of freedom, whose quantile has a closed form."""
    xp = namespace(level)
    root = xp.sqrt(1 - level**2)
    return 2 * xp.sqrt(xp.maximum(xp.cos(xp.arccos(root) / 3) / root - 1, 0))
