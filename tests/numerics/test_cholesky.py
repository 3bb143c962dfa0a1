import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jnll.numerics.cholesky import SMALLEST_SPLIT, cholesky_of, gram_of, precision_root, sure_cholesky
from jnll.numerics.symmetric import among, mirrored

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("rows", [7, 2 * SMALLEST_SPLIT + 1])
def test_a_covariance_is_inverted_from_its_upper_triangle(rows):
    root = np.random.default_rng(0).normal(size=(rows, 2 * rows))
    covariance = root @ root.T / rows
    precision = jax.jit(lambda upper: gram_of(precision_root(cholesky_of(upper))))(np.triu(covariance))
    np.testing.assert_allclose(precision, np.linalg.inv(covariance), atol=1e-11)


def test_a_covariance_that_rounding_has_spoilt_still_gets_a_factor():
    spoilt = np.ones((3, 3)) - 1e-11 * np.eye(3)
    np.testing.assert_allclose((factor := sure_cholesky(spoilt)) @ factor.T, spoilt, rtol=1e-7)
    np.testing.assert_allclose(sure_cholesky(spoilt + np.eye(3)), np.linalg.cholesky(spoilt + np.eye(3)), rtol=1e-13)


def test_a_matrix_built_by_halves_has_the_derivatives_of_the_whole():
    def kernel(width, a, b):
        return jnp.exp(-width * (a[:, None] - b) ** 2)

    def whole(numbers):
        return jnp.linalg.cholesky(kernel(numbers[0], numbers[1:], numbers[1:]))

    def by_halves(numbers):
        width, a, b = numbers[0], numbers[1:3], numbers[3:]
        top = [among(jax.tree_util.Partial(kernel, width), a), mirrored(kernel(width, a, b))]
        return cholesky_of(jnp.block([top, [jnp.zeros((3, 2)), among(jax.tree_util.Partial(kernel, width), b)]]))

    numbers = np.array([1.5, -1.0, 0.2, 0.9, 1.7, 3.0])
    for derivative in (jax.jacrev, jax.hessian):
        found, expected = (jax.jit(derivative(form))(numbers) for form in (by_halves, whole))
        np.testing.assert_allclose(found, expected, atol=1e-10)
