import jax
import numpy as np
import pytest

from jnll.numerics.cholesky import SMALLEST_SPLIT, cholesky_of, gram_of, inverse_of, sure_cholesky

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("rows", [7, 2 * SMALLEST_SPLIT + 1])
def test_a_covariance_is_inverted_from_its_upper_triangle(rows):
    root = np.random.default_rng(0).normal(size=(rows, 2 * rows))
    covariance = root @ root.T / rows
    precision = jax.jit(lambda upper: gram_of(inverse_of(cholesky_of(upper))))(np.triu(covariance))
    np.testing.assert_allclose(precision, np.linalg.inv(covariance), atol=1e-11)


def test_a_covariance_that_rounding_has_spoilt_still_gets_a_factor():
    spoilt = np.ones((3, 3)) - 1e-11 * np.eye(3)
    np.testing.assert_allclose((factor := sure_cholesky(spoilt)) @ factor.T, spoilt, rtol=1e-7)
    np.testing.assert_allclose(sure_cholesky(spoilt + np.eye(3)), np.linalg.cholesky(spoilt + np.eye(3)), rtol=1e-13)
