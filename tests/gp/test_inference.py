"""The Gaussian process's formulas, each against a second derivation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from jnll.gp.conditioning import condition
from jnll.gp.hyperparameters import Prior
from jnll.gp.kernels.default import DefaultKernel
from jnll.gp.likelihood import Subset, likelihood_gradient, log_density
from jnll.gp.noise import ConstantNoise
from jnll.gp.priors import size_of, to_standard
from jnll.gp.refinement import refined
from jnll.gp.runs import OutputRange, padded_runs
from jnll.gp.validation import chance_of_beating_mean, likeliest_scale
from jnll.gp.warped_runs import WarpedRuns
from jnll.numerics.cholesky import cholesky_of, inverse_of
from tests.support import SMOOTH, central_differences

pytestmark = pytest.mark.usefixtures("float64")
SAMPLES, GOOD = SMOOTH.sample(30), np.ones(30, bool)
RANGE = OutputRange.of(SAMPLES.y, GOOD)
RUNS = padded_runs((SAMPLES.x + 1) / 2, RANGE.to_unit(SAMPLES.y), 2 * SAMPLES.grad / RANGE.width, GOOD, GOOD)
PRIOR = Prior(DefaultKernel, ConstantNoise, np.array([0.3, -0.2, 0.1, 0.4]))
POSITION = 0.3 * np.random.default_rng(0).normal(size=size_of(PRIOR.distributions(RUNS)))
SUBSET = Subset(gradient_rows=10, value_weight=2.0, gradient_weight=3**0.5)


@jax.jit
def observed(position):
    observations = WarpedRuns.at(position, PRIOR, RUNS).observations(32)
    upper = jnp.triu(observations.covariance)
    return upper + jnp.triu(upper, 1).T, observations.targets, observations.log_warp_jacobian


@jax.jit
def density(position):
    return log_density(position, PRIOR, RUNS, SUBSET)


def test_a_position_stands_for_one_setting_of_the_hyperparameters():
    round_trip = jax.jit(lambda position: to_standard(PRIOR.distributions(RUNS), PRIOR.at(position, RUNS)))
    np.testing.assert_allclose(round_trip(POSITION), POSITION, atol=1e-12)


def test_the_density_is_that_of_scipys_normal_distribution():
    def expected(position):
        covariance, z, jacobian = map(np.asarray, observed(position))

        def log_likelihood(count):
            factor = scipy.stats.Covariance.from_cholesky(np.linalg.cholesky(covariance[:count, :count]))
            return scipy.stats.multivariate_normal(cov=factor).logpdf(z[:count]) + jacobian[:count].sum()

        of_values, of_both = log_likelihood(32), log_likelihood(62)
        return 2 * of_values + 3**0.5 * (of_both - of_values) + scipy.stats.norm.logpdf(position).sum()

    assert density(POSITION) - density(-POSITION) == pytest.approx(expected(POSITION) - expected(-POSITION), rel=1e-7)


def test_the_fast_gradient_and_the_automatic_one_are_that_of_the_density():
    expected = central_differences(density, POSITION, 1e-5)
    gradient, *_ = jax.jit(lambda position: likelihood_gradient(position, PRIOR, RUNS, SUBSET))(POSITION)
    np.testing.assert_allclose(-gradient - POSITION, expected, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(jax.grad(density)(POSITION), expected, rtol=1e-3, atol=1e-3)


def test_leaving_out_by_formula_is_leaving_out():
    covariance, z, _ = map(np.asarray, observed(POSITION))
    others = np.delete(np.arange(128), [7, *range(32 + 21, 32 + 24)])
    weights = np.linalg.solve(covariance[np.ix_(others, others)], covariance[others, 7])
    found = condition(POSITION, PRIOR, RUNS, np.full((256, 3), 0.5))
    mean, derivative = found.draw.output_warp.with_derivative(found.left_out.value[7])
    expected = weights @ z[others], covariance[7, 7] - weights @ covariance[others, 7]
    np.testing.assert_allclose([mean, (found.left_out.deviation[7] * derivative) ** 2], expected, rtol=1e-6)


def test_iteration_reaches_the_exact_weights():
    @jax.jit
    def iterated(position):
        warped = WarpedRuns.at(position, PRIOR, RUNS)
        return refined(warped, inverse_of(cholesky_of(warped.observations(22).covariance)))[0].joined()

    covariance, z, _ = map(np.asarray, observed(POSITION))
    np.testing.assert_allclose(iterated(POSITION), np.linalg.solve(covariance, z), rtol=1e-2, atol=1e-2)


def test_calibration_finds_the_scale_of_students_t():
    misses = 2.5 * np.random.default_rng(0).standard_t(4, 5000)
    np.testing.assert_allclose(
        likeliest_scale(misses, np.ones(5000)), scipy.stats.t.fit(misses, 4, fdf=4, floc=0)[2], rtol=0.01
    )


def test_trust_needs_better_predictions_than_the_mean():
    y, other = np.random.default_rng(0).random((2, 50))
    assert chance_of_beating_mean(y, y + 0.1 * (other - 0.5), np.ones(50)) > 1 - 1e-9
    assert chance_of_beating_mean(y, other, np.ones(50)) < 0.01
