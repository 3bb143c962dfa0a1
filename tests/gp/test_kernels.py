"""The kernels, each against its formula and against automatic differentiation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jnll
from jnll.gp.gradient_error import GradientError
from jnll.gp.kernels.base import Kernel, Sum
from jnll.gp.kernels.polynomial import Polynomial
from jnll.gp.kernels.radial import Profile, Ridge, Stationary
from jnll.gp.priors import log_normal
from jnll.gp.process import Process
from tests.support import SMOOTH, error

pytestmark = pytest.mark.usefixtures("float64")
RNG = np.random.default_rng(0)
POLYNOMIAL = Polynomial(*RNG.random((2, 3)))
STATIONARY = Stationary(Profile(0.7, 0.2), RNG.random(3))
RIDGE = Ridge(Profile(1.3, 0.9), RNG.normal(size=(3, 2)), RNG.normal(size=3))
KERNEL = Sum((POLYNOMIAL, STATIONARY, RIDGE))
W = RNG.normal(size=(4, 3)) / 2


def k(a, b):
    """As docs/method.md states it."""

    def radial(profile, difference):
        s = difference @ difference / 2
        return profile.variance * jnp.exp(-(1 - profile.tail) * s) / (1 + profile.tail * s)

    def t(w):
        return w @ RIDGE.projection + jnp.array([RIDGE.curvature @ w**2, 0])

    polynomial = 1 + POLYNOMIAL.linear @ (a * b) + (POLYNOMIAL.quadratic @ (a * b)) ** 2
    stationary = radial(STATIONARY.profile, STATIONARY.inverse_lengthscales * (a - b))
    return polynomial + stationary + radial(RIDGE.profile, t(a) - t(b))


class Automatic(Kernel):
    """The same kernel, with no derivative by hand."""

    def evaluate(self, a, b):
        return KERNEL.evaluate(a, b)


def pairwise(function, a, b):
    return jax.jit(jax.vmap(jax.vmap(function, (None, 0)), (0, None)))(a, b)


@pytest.mark.parametrize("kernel", [KERNEL, Automatic()], ids=["by hand", "automatic"])
def test_covariances_are_derivatives_of_the_kernel(kernel):
    values = pairwise(k, W, W)
    across = pairwise(jax.grad(k), W[:2], W).transpose(0, 2, 1).reshape(6, 4)
    gradients = pairwise(jax.jacfwd(jax.grad(k), 1), W[:2], W[:2]).transpose(0, 2, 1, 3).reshape(6, 6)
    expected = np.block([[values, across.T], [across, gradients]])
    process = Process(kernel, np.zeros(4), GradientError(np.zeros((2, 3)), np.zeros(3), np.ones(3)))
    np.testing.assert_allclose(np.triu(jax.jit(Process.covariance)(process, W)), np.triu(expected), atol=1e-10)
    np.testing.assert_allclose(jax.jit(kernel.diagonal)(W), values.diagonal(), atol=1e-12)

    weights = RNG.normal(size=10)
    found = jax.jit(kernel.expansion)(W, weights[:4], np.pad(weights[4:].reshape(2, 3), ((0, 2), (0, 0))))(W)
    np.testing.assert_allclose(found, expected[:4] @ weights, atol=1e-10)


class SquaredExponential(Kernel):
    variance: jax.Array
    lengthscales: jax.Array

    @classmethod
    def prior(cls, inputs):
        return cls(variance=log_normal(1, 2), lengthscales=log_normal(1, 1, inputs))

    def evaluate(self, a, b):
        return self.variance * jnp.exp(-jnp.sum(((a - b) / self.lengthscales) ** 2) / 2)


class PlainProcess(jnll.JointNLL):
    _kernel = SquaredExponential


def test_a_new_kernel_fits_values_and_gradients():
    runs = SMOOTH.sample(30)
    model = jnll.fit(runs, method=PlainProcess(effort="quick"))
    assert error(model, SMOOTH) < 0.005  # the values alone leave ten times that
    np.testing.assert_allclose(model.gradient(runs.x), runs.grad, atol=0.02)
