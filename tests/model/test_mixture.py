"""The mixture alone, against closed forms. Its parts here are straight lines with Student's errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import t

from jnll.model.bounded import Bounded, Limits
from jnll.model.chart import Chart
from jnll.model.constant import Constant
from jnll.model.maps import Linear
from jnll.model.mixture import Gate, Mixture, Weights
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.model.scaling import Scaling
from jnll.model.wrapped import Circle, Wrapped
from jnll.numerics import student
from jnll.numerics.arrays import xp
from jnll.numerics.roots import root_between
from tests.support import central_differences

CHART = Chart(Scaling(np.zeros(1), np.zeros(1), np.ones(1), np.zeros(()), np.ones(())), Linear(np.eye(1)))
X = np.array([[0.1], [0.5], [0.8]])
LEVELS = np.array([0.001, 0.05, 0.3, 0.5, 0.77, 0.99])[:, None]


class Line(Predictor):
    offset: np.ndarray
    slope: np.ndarray
    scale: np.ndarray

    def mean(self, x):
        return self.offset + self.slope * x[..., 0]

    def mean_and_gradient(self, x):
        return self.mean(x), self.slope + 0 * x

    def predictive(self, x, noise=True):
        return Predictive.student(self.mean(x), self.scale + 0 * x[..., 0])

    def covariance(self, a, b):
        return student.VARIANCE * self.scale**2 + 0 * a @ b.T


class Ramp(Gate):
    """The second part's chance is the input."""

    def chances(self, x, means):
        return self.shares(x, means)[..., None, :]

    def shares(self, x, means):
        return xp.stack([1 - x[..., 0], x[..., 0]], axis=-1)


def line(offset, slope, scale):
    return Line(CHART, *np.array([offset, slope, scale], float))


def weighted(parts, weights, centred=False):
    return Mixture(CHART, tuple(parts), Weights(np.array(weights), np.array(weights)), centred)


def drawn(predictor, count=20_000):
    stretch = (np.random.default_rng(0).chisquare(4, (count, 1)) / 4) ** -0.5
    return predictor.draw(X, jax.random.key(0), stretch)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(2, 5))
def test_the_distribution_is_the_weighted_sum_of_the_parts(seed, count):
    rng = np.random.default_rng(seed)
    centres, scales, weights = rng.normal(size=count), 10 ** rng.uniform(-6, 0, count), rng.dirichlet(np.ones(count))
    found = weighted([line(*one) for one in zip(centres, 0 * centres, scales, strict=True)], weights).predictive(X[0])
    exact, y = t(4, centres, scales), rng.normal(size=(5, 1))
    np.testing.assert_allclose(found.cdf(y[:, 0]), exact.cdf(y) @ weights, rtol=1e-9)
    np.testing.assert_allclose(found.log_density(y[:, 0]), np.log(exact.pdf(y) @ weights), rtol=1e-9)
    np.testing.assert_allclose(exact.cdf(found.quantile(LEVELS)) @ weights, LEVELS[:, 0], rtol=1e-7)
    variance = weights @ (exact.var() + (centres - weights @ centres) ** 2)
    assert found.std == pytest.approx(variance**0.5, rel=1e-4)


def test_nothing_lies_between_two_regimes_and_draws_agree():
    mixture = Mixture(CHART, (line(0, 0, 0.001), line(1, 0, 0.001)), Ramp())
    found, draws = mixture.predictive(X), drawn(mixture)
    assert np.all(found.cdf(0.9) - found.cdf(0.1) < 1e-6) and np.mean((draws > 0.1) & (draws < 0.9)) < 1e-4
    np.testing.assert_allclose([1 - found.cdf(0.5), np.mean(draws > 0.5, axis=0)], [X[:, 0]] * 2, atol=0.01)
    assert np.all(np.diff(draws.round(), axis=1) >= 0)  # each draw has one edge
    np.testing.assert_allclose(mixture.covariance(X, X).diagonal(), found.std**2, rtol=1e-6)


def test_the_covariance_under_fixed_weights_is_that_of_the_draws():
    mixture = weighted([line(0, 1, 0.01), line(1, -2, 0.02), line(0.3, 0, 0.01)], [0.5, 0.3, 0.2])
    np.testing.assert_allclose(mixture.covariance(X, X), np.cov(drawn(mixture).T), atol=3e-3)


def test_a_centred_mixture_has_the_prediction_as_its_median():
    mixture = weighted([line(0, 1, 0.1), line(0.2, 0.5, 0.3)], [0.6, 0.4], centred=True)
    found = mixture.predictive(X)
    np.testing.assert_allclose(found.median, mixture.mean(X), rtol=1e-12)
    np.testing.assert_allclose(
        np.mean(drawn(mixture) < found.quantile(LEVELS)[:, None], axis=1), LEVELS + 0 * X.T, atol=0.01
    )


def test_a_floor_is_a_point_mass():
    clipped = Bounded.of(line(-0.3, 1, 0.2), Limits(np.zeros(2), np.array([True, False])))
    mixture = Mixture(CHART, (clipped, Constant(CHART, np.zeros(()))), Ramp())
    found, chance = mixture.predictive(X), X[:, 0]
    mass = chance + (1 - chance) * t(4, X[:, 0] - 0.3, 0.2).cdf(0)
    np.testing.assert_allclose([np.exp(found.log_density(0)), found.cdf(0)], [mass] * 2, rtol=1e-12)
    np.testing.assert_allclose(np.mean(drawn(mixture) == 0, axis=0), mass, atol=0.01)
    np.testing.assert_allclose(np.exp(found.log_density(0.4)), (1 - chance) * t(4, X[:, 0] - 0.3, 0.2).pdf(0.4))
    assert np.all(found.quantile(mass - 1e-6) == 0) and np.all(found.quantile(mass + 1e-6) > 0)
    assert np.all(found.cdf(-1e-300) == 0) and np.all(found.log_density(-1) == -np.inf)


def test_a_ceiling_is_one_too():
    clipped = Bounded.of(line(0.5, 1, 0.2), Limits(np.ones(2), np.array([False, True])))
    found = weighted([clipped, Constant(CHART, np.ones(()))], [0.7, 0.3]).predictive(X)
    mass = 0.3 + 0.7 * t(4, X[:, 0] + 0.5, 0.2).sf(1)
    np.testing.assert_allclose(np.exp(found.log_density(1)), mass, rtol=1e-12)
    assert np.all(found.quantile(1 - mass + 1e-6) == 1) and np.all(found.quantile(1 - mass - 1e-6) < 1)


def test_an_angle_is_wrapped_round_the_circle():
    angle = Wrapped(CHART, line(100, 150, 12), Circle(np.array(-180.0), np.array(360.0)))
    found, draws = angle.predictive(X), drawn(angle)
    np.testing.assert_allclose(found.prediction, [115, 175, -140])
    for y in (-170, 0, 160):
        np.testing.assert_allclose(found.cdf(y), np.mean(draws <= y, axis=0), atol=0.01)
    y = np.linspace(-180, 179.999, 4001)[:, None]
    np.testing.assert_allclose(scipy.integrate.simpson(np.exp(found.log_density(y)), x=y[:, 0], axis=0), 1, atol=1e-4)
    np.testing.assert_allclose(found.cdf(found.quantile(LEVELS)), LEVELS + 0 * X.T, rtol=1e-7)


def test_a_mixture_traces_and_has_gradients(float64):
    mixture = Mixture(CHART, (line(0, 1, 0.1), line(1, -2, 0.3)), Ramp())

    def upper(mixture, x):
        return mixture.predictive(x).quantile(0.8)

    np.testing.assert_allclose(jax.jit(upper)(mixture, jnp.asarray(X)), upper(mixture, X))
    by_input = jax.grad(lambda x: upper(mixture, x).sum())(jnp.asarray(X))
    np.testing.assert_allclose(by_input, central_differences(lambda x: upper(mixture, x), X, 1e-5), rtol=1e-5)
    np.testing.assert_allclose(mixture.mean_and_gradient(X)[1], central_differences(mixture.mean, X), rtol=1e-6)


@given(st.floats(0.01, 50), st.floats(-0.99, 0.99))
def test_roots_are_those_of_brent(steepness, level):
    def function(x):
        return np.tanh(steepness * (x - 0.3)) + 0.01 * x - level

    exact = scipy.optimize.brentq(function, -200, 200, xtol=1e-14)
    assert root_between(function, np.array(-200.0), np.array(200.0)) == pytest.approx(exact, abs=1e-8)
