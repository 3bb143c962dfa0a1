from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import jnll
from jnll.nll.losses import new_nll, old_nll
from tests.support import central_differences

pytestmark = pytest.mark.usefixtures("float64")


def case(n, rows=6, **settings):
    net, (x, grad) = jnll.RevNet(layers=3, **settings), np.random.default_rng(n).normal(size=(2, rows, n))
    return net, net.init(jax.random.key(1), x), x, grad


def jacobians(net, params, x):
    inverse = jax.jit(lambda z: net.apply(params, z, method="inverse"))
    return central_differences(inverse, np.asarray(net.apply(params, x)))


@pytest.mark.parametrize(("n", "activation"), [(2, "tanh"), (5, "tanh"), (6, "softplus")])
def test_both_forms_match_finite_differences(n, activation):
    net, params, x, grad = case(n, activation=activation)
    flat, unravel = ravel_pytree(params)
    expected = np.mean(np.sum(np.einsum("sij,si->sj", jacobians(net, params, x), grad)[:, 1:] ** 2, axis=1))
    results = []
    for form in ("jvp", "jacfwd"):
        loss = jax.jit(jax.value_and_grad(lambda flat, form=form: new_nll(net, unravel(flat), x, grad, form)))
        value, slope = loss(flat)
        np.testing.assert_allclose(value, expected, rtol=1e-8)
        np.testing.assert_allclose(slope, central_differences(lambda p, f=loss: f(p)[0], np.asarray(flat)), atol=1e-7)
        results.append(np.r_[value, slope])
    np.testing.assert_allclose(*results, atol=1e-12)


def test_the_forms_agree_on_derivatives_by_the_data_for_many_seeds():
    net, _, x, grad = case(3)
    many = jax.vmap(lambda key: net.init(key, x))(jax.random.split(jax.random.key(0), 3))
    fast, whole = (
        jax.jit(jax.vmap(lambda p, form=form: jax.grad(new_nll, (1, 2, 3))(net, p, x, grad, form)))(many)
        for form in ("jvp", "jacfwd")
    )
    np.testing.assert_allclose(ravel_pytree(fast)[0], ravel_pytree(whole)[0], atol=1e-12)


def test_activation_memory_does_not_grow_with_depth():
    def temporary_bytes(layers):
        net, x = jnll.RevNet(layers), jnp.ones((4000, 4))
        slope = jax.jit(jax.grad(lambda params: new_nll(net, params, x, x)))
        return slope.lower(net.init(jax.random.key(0), x[0])).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(64) < 1.1 * temporary_bytes(4)


@pytest.mark.parametrize(("n", "rows"), [(4, 2), (5, 3)])
def test_old_losses_match_explicit_determinants(n, rows):
    net, params, x, grad = case(n, rows, tau=1.0)
    columns = jacobians(net, params, x)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    omega, gaps = np.linspace(0, 1, n), np.linalg.det(columns) - 1
    first = np.sum(omega * np.einsum("sij,si->sj", columns, grad) ** 2)
    np.testing.assert_allclose(old_nll(net, params, x, grad, omega, 2.0), first + 2 * gaps @ gaps, rtol=1e-7)
    tilde = old_nll(net, params, x, grad, omega, 2.0, "tilde")
    np.testing.assert_allclose(tilde, np.sqrt(first) / rows + 2 * gaps.prod(), rtol=1e-7)


@pytest.mark.parametrize("n", [2, 5, 6])
def test_old_losses_have_the_derivatives_that_jacfwd_gives(n):
    net, params, x, grad = case(n, tau=1.0)
    flat, unravel = ravel_pytree((params, x))
    fast, whole = (
        partial(lambda form, p: old_nll(net, *unravel(p), grad, jacobian=form), f) for f in ("jvp", "jacfwd")
    )
    slope = jax.jit(jax.grad(whole))(flat)
    np.testing.assert_allclose(jax.jit(jax.grad(fast))(flat), slope, atol=1e-10)
    np.testing.assert_allclose(jax.jit(fast)(flat), jax.jit(whole)(flat))


def test_the_product_over_many_rows_underflows_without_nan():
    with jax.enable_x64(False):
        net, params, x, grad = case(4, rows=3000)
        slope = ravel_pytree(
            jax.jit(jax.grad(lambda p: old_nll(net, p, x, grad, form="tilde", jacobian="jvp")))(params)
        )[0]
    assert np.isfinite(slope).all() and slope.any()
