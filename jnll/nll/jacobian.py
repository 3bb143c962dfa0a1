"""The whole Jacobian of a RevNet's inverse, as a product of shears.

On gradients, each half-step acts as `moved += C read`, with `C = ±τ Kᵀ diag(σ′) K`. So C is formed once per row, by one
wide matrix product, and the derivative of the product needs none of the states between. The rows lie on the last axis:
each row's matrices are too small for a library call to pay, so they are multiplied across the rows instead.

With an even number of inputs, C is symmetric and the map symplectic, which spares up to half the products. The pad of
an odd number breaks both.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.nll.revnet import RevNet, Weights, sigma, sparing_pad, split
from jnll.numerics.arrays import Array


class Shears(NamedTuple):
    """With a first axis over the half-steps, which take turns to move the lower and the upper half."""

    slopes: Array  # (units, rows)
    left: Array  # (half, units)
    right: Array  # (half, units)

    def matrix(self) -> Array:
        """C of one half-step, `(half, half, rows)`."""
        half = len(self.left)
        return ((self.left[:, None] * self.right).reshape(half**2, -1) @ self.slopes).reshape(half, half, -1)

    def symmetric_matrix(self) -> Array:
        """The same where C is symmetric, from its upper triangle."""
        i, j, place = _triangle(len(self.left))
        return ((self.left[i] * self.right[j]) @ self.slopes)[place]

    def symmetric_pull(self, by_matrix: Array) -> "Shears":
        """The derivative through `matrix` of a symmetric `by_matrix`. JAX's own would scatter, which is slow."""
        i, j, place = _triangle(len(self.left))
        upper = by_matrix[i, j]
        copies = 1 + (i != j)[:, None]
        by_slopes = (copies * self.left[i] * self.right[j]).T @ upper
        by_pairs = upper @ self.slopes.T
        by_left, by_right = (
            sum((by_pairs[at] * side[k] for k, at in enumerate(place)), start=jnp.zeros_like(side))
            for side in (self.right, self.left)
        )
        return Shears(by_slopes, by_left, by_right)


def _triangle(half: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The indices of an upper triangle, and where each entry of a symmetric matrix lies among them."""
    i, j = np.triu_indices(half)
    place = np.empty((half, half), int)
    place[i, j] = place[j, i] = np.arange(len(i))
    return i, j, place


def inverse_jacobian(net: RevNet, weights: Weights, x: Array) -> Array:
    """h'(z) at z = g(x), `(rows, n, n)`."""
    n = x.shape[1]
    x = x.astype(jnp.result_type(x, weights["K1"]))

    def activated(argument: Array) -> tuple[Array, Array]:
        """σ and σ′."""
        return jax.jvp(sigma(net), (argument,), (jnp.ones_like(argument),))

    def layer(state: tuple[Array, Array], w: Weights) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        u, v = state
        t, first = activated(v @ w["K1"].T + w["b1"])
        u = u + t @ (net.tau * w["K1"])
        t, second = activated(u @ w["K2"].T + w["b2"])
        return (u, v - t @ sparing_pad(net.tau * w["K2"], n)), (first, second)

    first, second = jax.lax.scan(layer, split(x), weights)[1]
    shears = Shears(
        slopes=_in_turns(first, second),
        left=_in_turns(-net.tau * sparing_pad(weights["K1"], n), net.tau * weights["K2"]),
        right=_in_turns(weights["K1"], weights["K2"]),
    )
    return _product(n % 2 == 0, shears)[:n, :n].T


def _in_turns(first: Array, second: Array) -> Array:
    """The matrices of all half-steps in their order, each transposed."""
    return jnp.stack([first, second], axis=1).reshape(-1, *first.shape[1:]).mT


def _plus_times(start: Array, a: Array, b: Array) -> Array:
    """`start + a @ b` on the first two axes."""
    return sum((a[:, k, None] * b[k] for k in range(len(b))), start=start)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _product(is_symplectic: bool, shears: Shears) -> Array:
    def half_step(halves: tuple[Array, Array], shear: Shears) -> tuple[tuple[Array, Array], None]:
        read, moved = halves
        matrix = shear.symmetric_matrix() if is_symplectic else shear.matrix()
        return (_plus_times(moved, matrix, read), read), None

    half = shears.left.shape[1]
    rows = shears.slopes.shape[2]
    identity: Array = jnp.tile(jnp.eye(2 * half, dtype=shears.slopes.dtype)[..., None], rows)
    return jnp.concatenate(jax.lax.scan(half_step, (identity[:half], identity[half:]), shears, unroll=2)[0])


def _forward(is_symplectic: bool, shears: Shears) -> tuple[Array, tuple]:
    product = _product(is_symplectic, shears)
    return product, (shears, product)


def _backward(is_symplectic: bool, kept: tuple, by_product: Array) -> tuple[Shears]:
    """M starts as `by_product productᵀ`. Each shear E, last first, gets its block of M, and does `M ← Eᵀ M E⁻ᵀ`."""
    shears, product = kept
    whole = jnp.einsum("ikr,jkr->ijr", by_product, product)
    moved, moved_read, read_moved, read = (block for half in jnp.split(whole, 2) for block in jnp.split(half, 2, 1))
    if is_symplectic:
        blocks = (moved - read.swapaxes(0, 1)) / 2, read_moved, moved_read
        return (jax.lax.scan(_symplectic_step_back, blocks, shears, reverse=True)[1],)
    return (jax.lax.scan(_step_back, (read, read_moved, moved_read, moved), shears, reverse=True)[1],)


def _step_back(blocks: tuple, shear: Shears) -> tuple[tuple, Shears]:
    read, read_moved, moved_read, moved = blocks
    matrix, pull = jax.vjp(Shears.matrix, shear)
    turned = matrix.swapaxes(0, 1)
    read = _plus_times(read, turned, moved_read)
    read_moved = _plus_times(_plus_times(read_moved, turned, moved), -read, turned)
    return (_plus_times(moved, -moved_read, turned), moved_read, read_moved, read), pull(moved_read)[0]


def _symplectic_step_back(blocks: tuple, shear: Shears) -> tuple[tuple, Shears]:
    """Only the Hamiltonian part of M counts: `read = -movedᵀ`, and the other two blocks are symmetric.

    A block is made symmetric only when it is used, or XLA would work out its product twice.
    """
    moved, read_moved, moved_read = blocks
    matrix = shear.symmetric_matrix()
    before = -moved.swapaxes(0, 1)
    moved_read = (moved_read + moved_read.swapaxes(0, 1)) / 2
    read = _plus_times(before, matrix, moved_read)
    return (read, moved_read, _plus_times(read_moved, -(before + read), matrix)), shear.symmetric_pull(moved_read)


_product.defvjp(_forward, _backward)
