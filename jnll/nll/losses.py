"""The paper's losses, as pure functions that work under `jit`, `grad` and `vmap`."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jnll.errors import InputError
from jnll.nll.covector import carry_gradient
from jnll.nll.jacobian import inverse_jacobian
from jnll.nll.revnet import Params, RevNet
from jnll.numerics.arrays import Array, Scalar

__all__ = ["new_nll", "old_nll"]

# Floors that keep a logarithm and a root differentiable.
LEAST_GAP = 1e-12
LEAST_MISALIGNMENT = 1e-30


def new_nll(net: RevNet, params: Params, x: Array, grad: Array, jacobian: str = "jvp") -> Array:
    """The mean squared change of f along all coordinates but the first.

    Args:
        net, params: the map and its Flax parameters.
        x, grad: inputs and the gradients there, each `(rows, n)`, best scaled to the unit box.
        jacobian: "jvp" carries the gradient through the layers, in memory that does not grow with depth.
            "jacfwd" builds the whole Jacobian: far slower, but it allows forward-mode differentiation.

    >>> net, x = RevNet(layers=2), jnp.linspace(0, 1, 12).reshape(4, 3)
    >>> params = net.init(jax.random.key(0), x)
    >>> bool(jnp.isclose(new_nll(net, params, x, 2 * x), new_nll(net, params, x, 2 * x, "jacfwd")))
    True
    """
    x, grad = _as_rows(x, grad)
    if _is_fast(jacobian):
        p = carry_gradient(net, dict(params["params"]), x, grad)
    else:
        p = jnp.sum(_by_jacfwd(net, params, x) * grad[:, :, None], axis=1)
    return jnp.sum(p[:, 1:] ** 2) / len(x)


def old_nll(
    net: RevNet,
    params: Params,
    x: Array,
    grad: Array,
    omega: ArrayLike | None = None,
    lam: float = 1.0,
    form: str = "hat",
    jacobian: str = "jacfwd",
) -> Array:
    """The loss of the original NLL, on the column-normalised Jacobian J of the inverse map.

    With `L₁ = Σₛ Σᵢ ωᵢ ⟨Jᵢ, ∇f⟩²`, "hat" is `L₁ + λ Σₛ (det J − 1)²` and "tilde" is
    `√L₁ / rows + λ Πₛ (det J − 1)`.

    Args:
        net, params, x, grad: as for `new_nll`.
        omega: `(n,)` weights ω. By default 0 for the first coordinate and 1 for the rest.
        lam: the weight λ.
        form: "hat" or "tilde".
        jacobian: "jacfwd" leaves it all to JAX. "jvp" multiplies the layers' own Jacobians, as `OldNLL` does:
            it is faster, but allows only reverse-mode differentiation.

    >>> net, x = RevNet(layers=2), jnp.linspace(0, 1, 12).reshape(4, 3)
    >>> float(old_nll(net, net.init(jax.random.key(0), x), x, 0 * x, lam=0))
    0.0
    """
    x, grad = _as_rows(x, grad)
    omega = jnp.arange(x.shape[1]) > 0 if omega is None else jnp.asarray(omega)
    return old_nll_total(old_nll_terms(net, params, x, grad, omega, jacobian).sum(axis=0), len(x), lam, form)


def old_nll_terms(net: RevNet, params: Params, x: Array, grad: Array, omega: Array, jacobian: str = "jvp") -> Array:
    """Per row, what Old NLL sums: the term of L₁, `(det J − 1)²` and `log |det J − 1|`."""
    matrix = inverse_jacobian(net, dict(params["params"]), x) if _is_fast(jacobian) else _by_jacfwd(net, params, x)
    squared_norms = jnp.sum(matrix**2, axis=1)
    misalignment = jnp.sum(omega * jnp.sum(matrix * grad[:, :, None], axis=1) ** 2 / squared_norms, axis=1)
    gap = -jnp.expm1(-0.5 * jnp.log(squared_norms).sum(axis=1))  # volume is kept, so det J = 1 / Π norms
    return jnp.stack([misalignment, gap**2, jnp.log(jnp.maximum(gap, LEAST_GAP))], axis=1)


def old_nll_total(sums: Array, rows: Scalar, lam: float, form: str) -> Array:
    misalignment, squared_gaps, log_product = sums
    if form == "hat":
        return misalignment + lam * squared_gaps
    if form == "tilde":  # the product is taken in logs, where it underflows to 0 and never to NaN
        sign = 1 - 2 * (rows % 2)  # each factor is negative
        return jnp.sqrt(jnp.maximum(misalignment, LEAST_MISALIGNMENT)) / rows + lam * sign * jnp.exp(log_product)
    raise InputError(f'form must be "hat" or "tilde", not {form!r}.')


def _is_fast(jacobian: str) -> bool:
    if jacobian not in ("jvp", "jacfwd"):
        raise InputError(f'jacobian must be "jvp" or "jacfwd", not {jacobian!r}.')
    return jacobian == "jvp"


def _by_jacfwd(net: RevNet, params: Params, x: Array) -> Array:
    """h'(z) at z = g(x), `(rows, n, n)`. Rows are independent, so one shift of them all gives every Jacobian."""
    z = jnp.asarray(net.apply(params, x))
    return jax.jacfwd(lambda shift: net.apply(params, z + shift, method="inverse"))(jnp.zeros_like(z[0]))


def _as_rows(x: Array, grad: Array) -> tuple[Array, Array]:
    x = jnp.atleast_2d(jnp.asarray(x))
    grad = jnp.atleast_2d(jnp.asarray(grad))
    if x.ndim != 2 or x.shape != grad.shape:
        raise InputError(f"x and grad must both have the shape (rows, n), not {x.shape} and {grad.shape}.")
    return x, grad
