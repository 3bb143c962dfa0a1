"""Invertible maps between inputs and coordinates. Each has `forward` and `inverse` for one point."""

from typing import Protocol

from jax import Array


class Map(Protocol):
    def forward(self, x: Array) -> Array: ...

    def inverse(self, z: Array) -> Array: ...
