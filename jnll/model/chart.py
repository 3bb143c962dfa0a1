"""A model's coordinates: the scaling of the inputs, and then an invertible map."""

import jax
import numpy as np
from flax import struct

from jnll.model.maps import Map
from jnll.model.scaling import Scaling
from jnll.numerics.arrays import Array, xp
from jnll.numerics.rowwise import over_rows


class Chart(struct.PyTreeNode):
    """Points are `(..., n)`, in the user's units."""

    scaling: Scaling
    map: Map

    def encode(self, x: Array) -> Array:
        return over_rows(_encode, self, x)

    def decode(self, z: Array) -> Array:
        return over_rows(_decode, self, z)

    def derivatives(self, x: Array, grad: Array) -> Array:
        """A gradient by the inputs, as one by the coordinates."""
        return over_rows(_derivatives, self, x, grad)


def _encode(chart: Chart, x: Array) -> Array:
    return chart.map.forward(chart.scaling.forward(x))


def _decode(chart: Chart, z: Array) -> Array:
    return chart.scaling.inverse(chart.map.inverse(z))


def _derivatives(chart: Chart, x: Array, grad: Array) -> Array:
    _, pull_back = jax.vjp(lambda z: _decode(chart, z), _encode(chart, x))
    return pull_back(grad)[0]


def in_frame_of(normal: Array, vectors: Array) -> Array:
    """Vectors `(..., n)` in an orthonormal frame whose first axis lies along `normal`, by a Householder reflection."""
    length = xp.linalg.norm(normal, axis=-1, keepdims=True)
    first_axis = np.arange(normal.shape[-1]) == 0
    side = xp.where(normal[..., :1] < 0, -1, 1)
    mirror = normal / xp.where(length > 0, length, 1) + side * first_axis
    along_mirror = xp.sum(mirror * vectors, axis=-1, keepdims=True) / xp.sum(mirror**2, axis=-1, keepdims=True)
    return vectors - 2 * mirror * along_mirror
