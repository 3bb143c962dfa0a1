"""The predictive distribution and joint draws, for every kind of predictor."""

import io
import sys
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jnll
from jnll.model.predictive import Predictive
from jnll.numerics import student
from tests.support import FORMATS

KINDS = ["v2-joint", "v2-gradients", "v2-thin", "v2-cheap", "v2-field", "v2-paper-outputs", "v2-old-local", "v1-joint"]


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    model = jnll.load(FORMATS / f"{request.param}.jnll")
    lower, upper = model.bounds
    return model, lower + (upper - lower) * np.array([[0.3, 0.4], [0.302, 0.4], [0.9, 0.1]])


@given(st.floats(-1e4, 1e4))
def test_students_closed_forms(score):
    exact = scipy.stats.t(4)
    np.testing.assert_allclose(
        [student.cdf(score), student.log_density(score)], [exact.cdf(score), exact.logpdf(score)]
    )
    assert student.quantile(exact.cdf(-abs(score))) == pytest.approx(-abs(score), rel=1e-8, abs=1e-7)


def test_a_straight_curve_is_students_t():
    found, exact = Predictive.student(np.array(3.0), np.array(2.0)), scipy.stats.t(4, 3, 2)
    own = found.std, found.quantile(0.01), found.cdf(7), found.log_density(-1)
    np.testing.assert_allclose(own, [exact.std(), exact.ppf(0.01), exact.cdf(7), exact.logpdf(-1)], rtol=1e-5)


@pytest.mark.parametrize("name", ["v2-gradients", "v4-rough"])
def test_numpy_and_jax_agree(name, float64):
    model = jnll.load(FORMATS / f"{name}.jnll")
    x = model.space.inputs(np.array([[0.3, 0.4], [0.302, 0.4], [0.9, 0.1]]))

    def answers(model, x):
        return model.predict(x), model.predictor.covariance(x, x)

    traced = jax.jit(answers, compiler_options={"xla_backend_optimization_level": 0})(model, jnp.asarray(x))
    for found, expected in zip(traced, answers(model, x), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_a_prediction_does_not_depend_on_the_other_points(case):
    model, x = case
    predictor, many = model.fits[0].predictor, np.tile(x, (400, 1))
    np.testing.assert_array_equal(predictor.mean(many)[-3:], [predictor.mean(point) for point in x])


def test_quantiles_intervals_and_the_distribution_function_agree(case):
    model, x = case
    found = model.predictive(x)
    np.testing.assert_allclose([found.median, found.quantile(0.5)], [model.predict(x)] * 2, rtol=1e-9)
    np.testing.assert_allclose([found.quantile(0.05), found.quantile(0.95)], model.predict_interval(x), rtol=1e-12)
    for p in (0.001, 0.3, 0.99):
        np.testing.assert_allclose(found.cdf(found.quantile(p))[found.std > 0], p, rtol=1e-5)
    assert model.predictive(x[0]).std.shape == model.predict(x[0]).shape


def test_the_density_and_the_deviation_are_those_of_the_quantiles(case):
    model, x = case
    found = model[0 if len(model.targets) < 3 else 40].predictive(x[2])
    y = np.linspace(found.quantile(0.2), found.quantile(0.7), 2001)
    assert scipy.integrate.simpson(np.exp(found.log_density(y)), x=y) == pytest.approx(0.5, rel=0.03)
    assert found.std == pytest.approx(found.quantile(np.linspace(0, 1, 400_001)[1::2]).std(), rel=0.05)


def test_draws_have_the_noise_free_distribution(case):
    model, x = case
    draws, found = model.draw(x, 4000), model.predictive(x, noise=False)
    assert draws.shape == (4000, *found.median.shape)
    inside = (found.quantile(0.05) <= draws) & (draws <= found.quantile(0.95))
    np.testing.assert_allclose(inside.mean(axis=0)[found.std > 0], 0.9, atol=0.02)
    np.testing.assert_array_equal(model.draw(x, 4000), draws)
    assert not np.array_equal(model.draw(x, 4000, seed=1), draws)


@pytest.mark.parametrize("name", ["v2-joint", "v2-gradients", "v2-old-local"])
def test_draws_are_smooth_functions(name):
    model = jnll.load(FORMATS / f"{name}.jnll")
    lower, upper = model.bounds
    draws = model.draw(lower + (upper - lower) * np.array([[0.3, 0.4], [0.302, 0.4], [0.9, 0.1]]), 1000)
    near, far = scipy.stats.spearmanr(draws).statistic[0, 1:]
    assert near > 0.9 > abs(far)


@pytest.mark.parametrize("name", ["v2-thin", "v2-paper-outputs"])
def test_they_work_under_jit_in_float32(name):
    model, x = jnll.load(FORMATS / f"{name}.jnll"), np.array([[1.5, 1.2], [2.5, 1.9]])

    def answers(model, x):
        found = model.predictive(x)
        return found.std, found.cdf(found.quantile(0.2)), found.log_density(found.median), model.draw(x, 3, seed=5)

    for traced, expected in zip(jax.jit(answers)(model, jnp.asarray(x)), answers(model, x), strict=True):
        np.testing.assert_allclose(traced, expected, rtol=2e-3, atol=2e-3)


@pytest.mark.full_effort
def test_noise_widens_only_the_distribution_of_a_new_run():
    rng = np.random.default_rng(0)
    x = rng.random((45, 3))
    model = jnll.fit(x, x.sum(axis=1) + 0.1 * rng.normal(size=45))
    of_run, of_output = (np.median(model.predictive(x, noise).std) for noise in (True, False))
    assert 0.08 < of_run < 0.16 and of_output < 0.06


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda model, x: model.predictive(x).quantile(1), "between 0 and 1"),
        (lambda model, x: model.predictive(x).cdf(np.nan), "finite"),
        (lambda model, x: model.predictive(x).log_density([1, 2]), "does not broadcast"),
        (lambda model, x: model.draw(x, 0), "count"),
        (lambda model, x: model.draw(np.tile(x, (2000, 1))), "1 to 5,000 points"),
        (lambda model, x: jnll.load(FORMATS / "v2-subspace-unmeasured.jnll").draw(x), "no intervals"),
    ],
)
def test_bad_questions(ask, cause):
    model = jnll.load(FORMATS / "v2-joint.jnll")
    with pytest.raises(jnll.InputError, match=cause):
        ask(model, model.samples.x[:3])


def test_in_float32_a_derivative_by_the_models_parameters_is_refused():
    model = jnll.load(FORMATS / "v2-joint.jnll")
    x = model.samples.x[:2].mean(axis=0)

    def shifted(shift):
        head = model.predictor.head
        posterior = head.posterior.replace(high=head.posterior.high.replace(trust=head.posterior.high.trust + shift))
        return model.replace(predictor=model.predictor.replace(head=head.replace(posterior=posterior))).predict(x)

    with pytest.raises(jnll.InputError, match=r"by its inputs only.*enable_x64"):
        jax.grad(shifted)(0.0)
    with jax.enable_x64(True):
        step = np.float64(1e-5)
        assert jax.grad(shifted)(np.float64(0)) == pytest.approx(
            (shifted(step) - shifted(-step)) / (2 * step), rel=1e-3
        )


def test_many_draws_take_little_more_memory_than_their_result(monkeypatch):
    monkeypatch.setattr("jnll.model.model.DRAWN_NUMBERS", 2**14)
    model = jnll.load(FORMATS / "v2-gradients.jnll")
    x = model.space.inputs(np.random.default_rng(0).random((50, 2)))
    model.draw(x)
    tracemalloc.start()
    draws = model.draw(x, 10_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * draws.nbytes and len(np.unique(draws[:, 0])) > 9_900


def test_only_a_slow_answer_shows_its_progress(monkeypatch):
    model = jnll.load(FORMATS / "v2-joint.jnll")
    monkeypatch.setattr(sys, "stderr", type("Terminal", (io.StringIO,), {"isatty": lambda _: True})())
    for patience, is_shown in ((np.inf, False), (0, True)):
        monkeypatch.setattr("jnll.progress.PATIENCE", patience)
        jnll.minimize(model)
        assert ("Searching" in sys.stderr.getvalue()) == is_shown and "Predicting" not in sys.stderr.getvalue()
