"""The whole Jacobian of a RevNet's inverse, as a product of shears.

On gradients, each half-step acts as `moved += C read`, with `C = ±τ Kᵀ diag(σ′) K`. So C is formed once per row, by one
wide matrix product, and the derivative of the product needs none of the states between.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jnll.model.maps.revnet import RevNet, Weights, sigma, sparing_pad, split


def inverse_jacobian(net: RevNet, weights: Weights, x: Array) -> Array:
    """h'(z) at z = g(x), `(rows, n, n)`."""
    n, x = x.shape[1], x.astype(jnp.result_type(x, weights["K1"]))

    def layer(state: tuple[Array, Array], w: Weights) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        u, v = state
        t, first = jax.jvp(sigma(net), (a := v @ w["K1"].T + w["b1"],), (jnp.ones_like(a),))
        u = u + t @ (net.tau * w["K1"])
        t, second = jax.jvp(sigma(net), (a := u @ w["K2"].T + w["b2"],), (jnp.ones_like(a),))
        return (u, v - t @ sparing_pad(net.tau * w["K2"], n)), (first, second)

    def shears(slopes: Array, left: Array, right: Array) -> Array:
        outer = left[..., None] * right[..., None, :]
        return (slopes @ outer.reshape(*outer.shape[:2], -1)).reshape(*slopes.shape[:2], *outer.shape[2:])

    first, second = jax.lax.scan(layer, split(x), weights)[1]
    k1, k2 = weights["K1"], weights["K2"]
    product = _product(shears(first, -net.tau * sparing_pad(k1, n), k1), shears(second, net.tau * k2, k2))
    return product[:, :n, :n].mT


@jax.custom_jvp
def _product(firsts: Array, seconds: Array) -> Array:
    """Of shears `(layers, rows, half, half)`, which take turns to move the lower and the upper half."""

    def layer(state: tuple[Array, Array], shears: tuple[Array, Array]) -> tuple[tuple[Array, Array], None]:
        lower = state[1] + shears[0] @ state[0]
        return (state[0] + shears[1] @ lower, lower), None

    rows, half = firsts.shape[1:3]
    identity = jnp.broadcast_to(jnp.eye(2 * half, dtype=firsts.dtype), (rows, 2 * half, 2 * half))
    return jnp.concatenate(jax.lax.scan(layer, (identity[:, :half], identity[:, half:]), (firsts, seconds))[0], axis=1)


@_product.defjvp
def _product_derivative(shears: tuple, changes: tuple) -> tuple[Array, Array]:
    """The product W changes by T W, where each shear E does `T ← E T E⁻¹ + dE`. T is kept as four blocks."""

    def half_step(blocks: tuple, shear: Array, change: Array) -> tuple:
        read, read_moved, moved_read, moved = blocks
        moved = moved + shear @ read_moved
        return moved, moved_read + shear @ read - moved @ shear + change, read_moved, read - read_moved @ shear

    def layer(blocks: tuple, both: tuple) -> tuple[tuple, None]:
        (first, second), (d_first, d_second) = both
        return half_step(half_step(blocks, first, d_first), second, d_second), None

    a, b, c, d = jax.lax.scan(layer, (jnp.zeros_like(shears[0][0]),) * 4, (shears, changes))[0]
    product = _product(*shears)
    return product, jnp.block([[a, b], [c, d]]) @ product
