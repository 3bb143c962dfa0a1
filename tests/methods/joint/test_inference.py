"""The engine's formulas, each against a second derivation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jnll.methods.joint import conditioning, likelihood, prior
from jnll.methods.joint.held_out import calibration, trust
from jnll.methods.joint.refinement import refined
from jnll.methods.joint.runs import unit_runs
from jnll.model.process import ALL, whitened
from tests.support import SMOOTH, central_differences

pytestmark = pytest.mark.usefixtures("float64")
SAMPLES, GOOD = SMOOTH.sample(30), np.ones(30, bool)
RUNS = unit_runs((SAMPLES.x + 1) / 2, SAMPLES.y, 2 * SAMPLES.grad, GOOD, GOOD)[0]
RATES = np.array([0.3, -0.2, 0.1, 0.4])


@pytest.fixture
def position():
    return 0.3 * np.random.default_rng(0).normal(size=len(prior.flatten({}, RUNS)))


@jax.jit(static_argnums=1)
def system(position, sloped):
    (lower, z, jacobian), known = likelihood.warped(position, RATES, RUNS).system(RUNS, sloped)
    return jnp.tril(lower) + jnp.tril(lower, -1).T, z, jacobian, known


def test_the_slope_is_that_of_the_weighted_likelihood(position):
    def cost(position):
        covariance, z, jacobian, _ = map(np.asarray, system(position, 10))
        values, both = (
            -scipy.stats.multivariate_normal(
                cov=scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance[:k, :k]))
            ).logpdf(z[:k])
            - jacobian[:k].sum()
            for k in (32, 62)
        )
        return 2 * values + 3**0.5 * (both - values)

    slope = jax.jit(lambda position: likelihood.slope(position, RATES, RUNS, 10, ALL, jnp.array([60, 90]))[0])
    np.testing.assert_allclose(slope(position), central_differences(cost, position, 1e-5), rtol=1e-3, atol=1e-3)


def test_leaving_out_by_formula_is_leaving_out(position):
    covariance, z, _, _ = map(np.asarray, system(position, 32))
    others = np.delete(np.arange(128), [7, *range(32 + 21, 32 + 24)])
    weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, 7])
    found = conditioning.condition(position, RATES, RUNS, np.full((256, 3), 0.5))
    mean, slope = found.draw.output.with_slope(found.left_out.value[7])
    expected = weights @ z[others], covariance[7, 7] - weights @ covariance[others, 7]
    np.testing.assert_allclose([mean, (found.left_out.deviation[7] * slope) ** 2], expected, rtol=1e-6)


def test_iteration_reaches_the_exact_weights(position):
    @jax.jit
    def iterated(position):
        seen = likelihood.warped(position, RATES, RUNS)
        return refined(seen, RUNS, whitened(seen.system(RUNS, 22)[0][0], jnp.eye(98))[1])

    covariance, z, _, _ = map(np.asarray, system(position, 32))
    heights, slopes, _ = iterated(position)
    np.testing.assert_allclose(np.r_[heights, slopes.ravel()], np.linalg.solve(covariance, z), rtol=1e-2, atol=1e-2)


def test_calibration_finds_the_scale_of_students_t():
    misses = 2.5 * np.random.default_rng(0).standard_t(4, 5000)
    np.testing.assert_allclose(
        calibration(misses, np.ones(5000)), scipy.stats.t.fit(misses, 4, fdf=4, floc=0)[2], rtol=0.01
    )


def test_trust_needs_better_predictions_than_the_mean():
    y, other = np.random.default_rng(0).random((2, 50))
    assert trust(y, y + 0.1 * (other - 0.5), np.ones(50)) > 1 - 1e-9 and trust(y, other, np.ones(50)) < 0.01
