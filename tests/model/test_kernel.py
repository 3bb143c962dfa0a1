import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jnll.model.kernel import Kernel, Radial
from jnll.model.process import Process, sure_factor
from jnll.model.spread import student_quantile

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
KERNEL = Kernel(*RNG.random((3, 3)), RNG.normal(size=(3, 2)), RNG.normal(size=3), Radial(0.7, 0.2), Radial(1.3, 0.9))
W = RNG.normal(size=(4, 3)) / 2


def k(a, b):
    """As docs/method.md states it."""

    def radial(term, difference):
        s = difference @ difference / 2
        return term.size * jnp.exp(-(1 - term.tail) * s) / (1 + term.tail * s)

    def t(w):
        return w @ KERNEL.directions + jnp.array([KERNEL.bowl @ w**2, 0])

    polynomial = 1 + KERNEL.linear @ (a * b) + (KERNEL.quadratic @ (a * b)) ** 2
    return polynomial + radial(KERNEL.near, KERNEL.lengths * (a - b)) + radial(KERNEL.ridge, t(a) - t(b))


def pairwise(function, a, b):
    return jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(a, b)


def test_covariances_are_derivatives_of_the_kernel():
    values, slopes = pairwise(k, W, W), pairwise(jax.grad(k), W[:2], W).transpose(0, 2, 1).reshape(6, 4)
    curvatures = pairwise(jax.jacfwd(jax.grad(k), 1), W[:2], W[:2]).transpose(0, 2, 1, 3).reshape(6, 6)
    process = Process(KERNEL, np.zeros(4), np.zeros((2, 3)), np.zeros(3), np.ones(3))
    expected = np.block([[values, slopes.T], [slopes, curvatures]])
    np.testing.assert_allclose(np.tril(jax.jit(Process.covariance)(process, W)), np.tril(expected), atol=1e-10)
    np.testing.assert_allclose(KERNEL.variance(W), values.diagonal(), atol=1e-12)

    weights = RNG.normal(size=10)
    found = jax.jit(Kernel.expansion)(KERNEL, W, W, weights[:4], np.pad(weights[4:].reshape(2, 3), ((0, 2), (0, 0))))
    np.testing.assert_allclose(found, expected[:4] @ weights, atol=1e-10)


def test_student_quantile():
    levels = np.array([0.1, 0.5, 0.9, 0.999])
    np.testing.assert_allclose(student_quantile(levels), scipy.stats.t(4).interval(levels)[1], rtol=1e-9)


def test_a_covariance_that_rounding_has_spoilt_still_gets_a_factor(float64):
    spoilt = np.ones((3, 3)) - 1e-11 * np.eye(3)
    np.testing.assert_allclose((factor := sure_factor(spoilt)) @ factor.T, spoilt, rtol=1e-7)
    np.testing.assert_allclose(sure_factor(spoilt + np.eye(3)), np.linalg.cholesky(spoilt + np.eye(3)), rtol=1e-13)
