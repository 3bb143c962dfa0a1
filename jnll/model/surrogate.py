"""The chain scaling, map, head, link, as pure functions of one point in the user's units."""

from typing import Any

import jax
from flax import struct
from jax import Array

from jnll.model.heads import Head, Leading
from jnll.model.links.base import Curve
from jnll.model.maps import Map
from jnll.model.maps.scaling import Scaling
from jnll.numerics.rowwise import namespace


class Surrogate(struct.PyTreeNode):
    scaling: Scaling
    map: Map
    head: Head
    curve: Curve

    def encode(self, x: Array) -> Array:
        return self.map.forward(self.scaling.forward(x))

    def decode(self, z: Array) -> Array:
        return self.scaling.inverse(self.map.inverse(z))

    def transform(self, x: Array) -> Array:
        return active_coordinates((self.map, self.head), self.scaling.forward(x))

    def link(self, t: Array) -> Array:
        return self.scaling.output(self.curve(t))

    def predict(self, x: Array) -> Array:
        return self.link(self.transform(x))

    def gradient(self, x: Array) -> Array:
        return jax.grad(self.predict)(x)

    def derivatives(self, x: Array, grad: Array) -> Array:
        """The derivatives of f along each coordinate, `(n,)`, in a frame that starts with the active ones."""
        pull = jax.vjp(self.decode, self.encode(x))[1]
        p = pull(grad)[0]
        if isinstance(self.head, Leading):
            return p
        return reflected(p, normal=pull(jax.grad(lambda x: self.transform(x)[0])(x))[0])


def active_coordinates(parts: tuple[Map, Head], scaled: Array) -> Array:
    return parts[1](parts[0].forward(scaled), scaled)


def reflected(p: Any, normal: Any) -> Any:
    """p `(..., n)` in the orthonormal frame whose first axis is along `normal`, by a Householder reflection."""
    xp = namespace(p, normal)
    length = xp.linalg.norm(normal, axis=-1, keepdims=True)
    first_axis = xp.arange(p.shape[-1]) == 0
    mirror = normal / xp.where(length > 0, length, 1) + xp.where(normal[..., :1] < 0, -1, 1) * first_axis
    return p - 2 * mirror * xp.sum(mirror * p, axis=-1, keepdims=True) / xp.sum(mirror**2, axis=-1, keepdims=True)
