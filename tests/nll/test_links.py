import jax
import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jnll
from jnll.nll.links import Local, Network, Polynomial, Spline

pytestmark = pytest.mark.usefixtures("float64")


def at(curve, t):
    return np.asarray(jax.jit(jax.vmap(curve))(np.reshape(t, (len(t), -1))))


@pytest.mark.parametrize("active", [1, 2, 3])
@pytest.mark.parametrize(
    ("link", "tolerance"), [(Local(20), 1e-6), (Polynomial(), 1e-9), (Spline(), 0.05), (Network(), 0.08)]
)
def test_links_recover_a_quadratic(link, tolerance, active):
    t = np.random.default_rng(0).uniform(-1, 1, (300, active))

    def truth(t):
        return 3 + t[:, 0] * t[:, -1] - t[:, 0]

    np.testing.assert_allclose(at(link.fit(1e3 * t, truth(t)), 700 * t), truth(0.7 * t), atol=tolerance)


def test_local_matches_polyfit_on_the_ten_nearest():
    t, y = np.random.default_rng(1).normal(size=(2, 50))
    near = np.argsort(abs(t - 0.3))[:10]
    np.testing.assert_allclose(at(Local().fit(t, y), [0.3]), np.polyval(np.polyfit(t[near], y[near], 2), 0.3))


def test_spline_through_exact_data_is_the_natural_cubic_with_straight_tails():
    t, grid = np.linspace(0, 6, 25), np.linspace(0, 6, 99)
    curve, natural = Spline().fit(t, np.sin(t)), CubicSpline(t, np.sin(t), bc_type="natural")
    np.testing.assert_allclose(at(curve, grid), natural(grid), atol=1e-4)
    np.testing.assert_allclose(at(curve, [7.0, 1006]), natural(6) + natural(6, 1) * np.array([1, 1000]), rtol=2e-3)


def test_spline_smooths_noise_away():
    rng = np.random.default_rng(2)
    t = rng.uniform(0, 6, 400)
    assert np.std(at(Spline().fit(t, np.sin(t) + 0.3 * rng.normal(size=400)), t) - np.sin(t)) < 0.07


@pytest.mark.parametrize("link", [Spline(), Local()])
@pytest.mark.parametrize("places", [1, 2, 5])
@pytest.mark.parametrize("jitter", [0, 1e-10])
def test_ties_and_clusters(link, places, jitter):
    rng = np.random.default_rng(3)
    centres = np.repeat(np.arange(places), 20)
    t = centres + jitter * rng.normal(size=len(centres))
    np.testing.assert_allclose(at(link.fit(t, 2 * centres + 0.05 * rng.normal(size=len(t))), t), 2 * centres, atol=0.15)


def test_a_polynomial_needs_enough_rows():
    with pytest.raises(jnll.InputError, match="Lower the degree"):
        Polynomial().fit(np.eye(6)[:, :2], np.arange(6))
