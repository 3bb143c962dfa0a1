import jax
import numpy as np
import pytest
import scipy.stats

from jnll.model.kernel import Kernel, Readings
from jnll.model.spread import _student_quantile

pytestmark = pytest.mark.usefixtures("float64")


def test_covariances_are_derivatives_of_the_kernel():
    rng = np.random.default_rng(0)
    kernel, x = Kernel(rng.normal(size=2), rng.normal(size=(4, 2)), np.array(1.7)), rng.random((3, 2))
    readings = Readings(np.array([0, 0, 1, 2, 2]), rng.normal(size=(5, 3)))

    def k(a, b):
        return (1 + ((kernel.features(a) - kernel.features(b)) ** 2).sum() / 3.4) ** -1.7

    def read(function, point, weights):
        value, along = jax.jvp(function, (point,), (weights[1:],))
        return weights[0] * value + along

    def entry(a, on_a, b, on_b):
        return read(lambda a: read(lambda b: k(a, b), b, on_b), a, on_a)

    each = x[readings.rows], readings.weights
    expected = jax.jit(jax.vmap(jax.vmap(entry, (None, None, 0, 0)), (0, 0, None, None)))(*each, *each)
    np.testing.assert_allclose(jax.jit(Kernel.covariance)(kernel, x, readings), expected, atol=1e-11)

    amounts, weights = rng.normal(size=5), np.zeros((3, 3))
    np.add.at(weights, readings.rows, amounts[:, None] * readings.weights)
    found = jax.jit(jax.vmap(lambda point, on: read(kernel.expansion(x, weights), point, on)))(*each)
    np.testing.assert_allclose(found, expected @ amounts, atol=1e-11)


def test_student_quantile():
    levels = np.array([0.1, 0.5, 0.9, 0.999])
    np.testing.assert_allclose(_student_quantile(levels), scipy.stats.t(4).interval(levels)[1], rtol=1e-9)
