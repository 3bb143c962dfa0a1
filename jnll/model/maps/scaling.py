"""The user's units to the unit box and a standard output, and back."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from jnll.data.arrays import Bounds
from jnll.data.samples import Samples
from jnll.numerics.rowwise import over_rows

LOG_FLOOR = 1e-3  # below this share of its lower bound, a logged input goes on as a straight line


class Scaling(struct.PyTreeNode):
    """An input's bounds go to 0 and 1, through its logarithm where `floor` is positive."""

    floor: Any  # (n,)
    origin: Any  # (n,)
    width: Any  # (n,)
    mean: Any
    deviation: Any

    @classmethod
    def of(cls, samples: Samples, bounds: Bounds, logged: np.ndarray) -> "Scaling":
        lower, upper = (np.log(side, where=logged, out=side.copy()) for side in bounds)
        constant_width = np.where(lower == 0, 1, abs(lower))
        size = abs(samples.y).max()  # dividing by it keeps the squares in range
        return cls(
            floor=np.where(logged, LOG_FLOOR * bounds[0], 0),
            origin=lower,
            width=np.where(upper > lower, upper - lower, constant_width),
            mean=np.asarray(samples.y.mean()),
            deviation=np.asarray(size * (samples.y / size).std()),
        )

    def forward(self, x: Array) -> Array:
        logged, floor = self._logged()
        above = jnp.where(x > floor, x, floor)
        return (jnp.where(logged, jnp.log(above) + (x - above) / floor, x) - self.origin) / self.width

    def inverse(self, scaled: Array) -> Array:
        logged, floor = self._logged()
        plain = scaled * self.width + self.origin
        above = jnp.where(logged & (plain > jnp.log(floor)), plain, jnp.log(floor))
        return jnp.where(logged, jnp.exp(above) + (plain - above) * floor, plain)

    def output(self, standard: Array) -> Array:
        return self.mean + self.deviation * standard

    def _logged(self) -> tuple[Array, Array]:
        return self.floor > 0, jnp.where(self.floor > 0, self.floor, 1)


def scaled(samples: Samples, scaling: Scaling, constant: np.ndarray) -> Samples:
    """The samples in the unit box, with the chain rule applied to the gradients.

    They are rounded to float32, which makes them the same to the bit in whatever units they came.
    """
    x, slopes = np.moveaxis(over_rows(_with_slope, scaling, samples.x), 1, 0)
    y = (samples.y - scaling.mean) / scaling.deviation
    grad = None if samples.grad is None else np.where(constant, 0, samples.grad / scaling.deviation / slopes)
    x, y, grad = jax.tree.map(lambda array: array.astype(np.float32), (x, y, grad))
    return Samples(x, y, grad, samples.names)


def _with_slope(scaling: Scaling, x: jax.Array) -> jax.Array:
    return jax.numpy.stack(jax.jvp(scaling.forward, (x,), (jax.numpy.ones_like(x),)))
