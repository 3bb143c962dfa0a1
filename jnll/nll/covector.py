"""The gradient in a RevNet's coordinates, `p = h'(z)ᵀ ∇f(x)`, without the Jacobian.

A Verlet layer is symplectic, so p rides along with the forward pass as one Jacobian-vector product.
The layer is also reversible, so the backward pass rebuilds each state and stores none.
"""

from functools import partial

import jax
import jax.numpy as jnp

from jnll.nll.revnet import RevNet, Weights, sigma, sparing_pad, split
from jnll.numerics.arrays import Array

Pair = tuple[Array, Array]
State = tuple[Pair, Pair]  # (u, p_v) and (v, p_u): each half-step reads one pair and moves the other


def carry_gradient(net: RevNet, weights: Weights, x: Array, grad: Array) -> Array:
    """p for `(rows, n)` inputs and gradients, as `(rows, n)`."""
    n = x.shape[1]
    dtype = jnp.result_type(x, grad, weights["K1"])
    # Small matrix products are fastest with the samples on the last axis.
    u, v, p_u, p_v = (half.T.astype(dtype) for half in (*split(x), *split(grad)))
    transposes = {f"{name}T": weights[name].mT for name in ("K1", "K2")}
    (_, p_v), (_, p_u) = _all_layers(net, n, weights | transposes, ((u, p_v), (v, p_u)))
    return jnp.concatenate([p_u, p_v])[:n].T


@jax.custom_vjp
def _times(matrix: Array, transpose: Array, columns: Array) -> Array:
    """`matrix @ columns`. XLA takes up to five times as long over a small product whose left side it must transpose."""
    return matrix @ columns


_times.defvjp(
    lambda matrix, transpose, columns: (matrix @ columns, (transpose, columns)),
    lambda saved, cotangent: (cotangent @ saved[1].T, None, saved[0] @ cotangent),
)


def _half_step(net: RevNet, n: int, which: int, w: Weights, read: Pair) -> Pair:
    """What half-step 1 or 2 adds to the pair that it moves."""
    matrix, transpose = w[f"K{which}"], w[f"K{which}T"]
    position, momentum = (_times(matrix, transpose, one) for one in read)
    t, dt = jax.jvp(sigma(net), (position + w[f"b{which}"][:, None],), (momentum,))

    def to_u(hidden: Array) -> Array:
        return net.tau * _times(transpose, matrix, hidden)

    def to_v(hidden: Array) -> Array:
        return -sparing_pad(to_u(hidden).T, n).T

    return (to_u(t), to_v(dt)) if which == 1 else (to_v(t), to_u(dt))


def _add(pair: Pair, update: Pair) -> Pair:
    return pair[0] + update[0], pair[1] + update[1]


def _forward(net: RevNet, n: int, weights: Weights, state: State) -> tuple[State, tuple[Weights, State]]:
    def layer(state: State, w: Weights) -> tuple[State, None]:
        first = _add(state[0], _half_step(net, n, 1, w, state[1]))
        return (first, _add(state[1], _half_step(net, n, 2, w, first))), None

    state = jax.lax.scan(layer, state, weights)[0]
    return state, (weights, state)


def _backward(net: RevNet, n: int, saved: tuple[Weights, State], cotangent: State) -> tuple[Weights, State]:
    def undo(which: int, w: Weights, read: Pair, moved: Pair, d_read: Pair, d_moved: Pair) -> tuple:
        own = {name: w[name] for name in (f"K{which}", f"K{which}T", f"b{which}")}
        update, pull = jax.vjp(partial(_half_step, net, n, which), own, read)
        d_own, more = pull(d_moved)
        before = moved[0] - update[0], moved[1] - update[1]
        return before, _add(d_read, more), d_own

    def layer(carry: tuple[State, State], w: Weights) -> tuple[tuple[State, State], Weights]:
        (first, second), (d_first, d_second) = carry
        second, d_first, d_w2 = undo(2, w, first, second, d_first, d_second)
        first, d_second, d_w1 = undo(1, w, second, first, d_second, d_first)
        return ((first, second), (d_first, d_second)), d_w1 | d_w2

    weights, state = saved
    (_, d_state), d_weights = jax.lax.scan(layer, (state, cotangent), weights, reverse=True)
    return d_weights, d_state


@partial(jax.custom_vjp, nondiff_argnums=(0, 1))
def _all_layers(net: RevNet, n: int, weights: Weights, state: State) -> State:
    return _forward(net, n, weights, state)[0]


_all_layers.defvjp(_forward, _backward)
