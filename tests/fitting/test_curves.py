"""Curves as outputs: the data, the model, and the features that texts name."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.stats import norm

import jnll
from tests.support import BRIEF, FORMATS, PULSE, TIMES, central_differences

TEST = PULSE.sample(200, seed=9, design="uniform")


def test_runs_with_their_own_axes_keep_their_peaks_and_their_ends():
    axes = [np.linspace(0, end, count) for end, count in ((1, 700), (0.6, 1301), (1, 1777))]
    curves = jnll.Curves(axes, [np.exp(-(((own - 0.3) / 0.004) ** 2)) + own for own in axes])
    assert len(curves.axis) == 2000 and np.isnan(curves.values[1, curves.axis > 0.601]).all()
    peaks = [np.max(np.exp(-(((own - 0.3) / 0.004) ** 2)) + own) for own in axes]
    np.testing.assert_allclose(np.nanmax(curves.values, axis=1), peaks)
    assert jnll.Curves(np.geomspace(1, 1e3, 9), np.ones((2, 9))).log and not curves.log
    assert jnll.Curves([0, 1, 1, 2], [5, 1, 3, 7]).values.tolist() == [5, 2, 7]


@pytest.mark.parametrize(
    ("axis", "values", "cause"),
    [
        ([[0, 1, 2], [0, 2, 1]], np.ones((2, 3)), "run 1 .* does not increase: 1 follows 2"),
        ([0, 1, 2], [[1, 2, 3], [1, 2]], "Run 1 .* has 2 values for 3 places"),
        ([0, 1], [[1, np.inf]], "Run 0 .* is infinite at 1"),
    ],
)
def test_bad_curves(axis, values, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.Curves(axis, values)


def test_a_moving_pulse_is_followed_with_an_honest_band(pulse_model):
    runs, found = pulse_model.samples, jnll.score(pulse_model, TEST)
    mean = runs.y.mean(axis=0)
    basis = np.linalg.svd(runs.y - mean, full_matrices=False)[2][:8]
    left = (TEST.y - mean) - (TEST.y - mean) @ basis.T @ basis  # by eight components, were their scores exact
    assert found.miss < np.sqrt(np.mean(left**2)) and 0.8 < found.coverage < 0.98
    assert 0.5 < pulse_model.diagnostics.expected_rms_error / found.miss < 2
    assert np.min(pulse_model.predict_interval(TEST.x)) >= 0 and pulse_model.draw(TEST.x[:4], 50).min() >= 0
    assert "places=81" in repr(pulse_model)


def test_any_place_gradients_and_tracing(pulse_model):
    x, at = TEST.x[:3], [0.3333, 0.5]
    expected = [np.interp(at, TIMES, curve) for curve in pulse_model.predict(x)]
    np.testing.assert_allclose(pulse_model.predict(x, at=at), expected, atol=1e-5)
    np.testing.assert_allclose(jax.jit(lambda x: pulse_model.predict(x, at=at))(jnp.array(x)), expected, atol=1e-3)
    slopes = central_differences(lambda x: pulse_model.predict(x, at=at), x, step=1e-3)
    np.testing.assert_allclose(pulse_model.gradient(x, at=at), slopes, atol=0.05, rtol=0.02)
    with pytest.raises(jnll.InputError, match=r"1\.5 lies beyond the axis of v"):
        pulse_model.predict(x, at=1.5)


def test_draws_agree_with_the_band_and_are_joint(pulse_model):
    x = np.array([0.5, 0.5, 0.5])
    draws, (lower, upper) = pulse_model.draw(x, 2000), pulse_model.predict_interval(x)
    assert np.mean((lower <= draws) & (draws <= upper), axis=0)[35:45] == pytest.approx(0.9, abs=0.03)
    assert np.corrcoef(draws[:, 40], draws[:, 41])[0, 1] > 0.3


def test_features_in_aims_constraints_and_failures(pulse_model):
    best = jnll.maximize(pulse_model, target="argmax(v)", subject_to=["max(v) >= 1.5", "v(1) <= 0.1"])
    real = PULSE.evaluate(best.x).values
    assert best.x[0] > 0.98 and real.max() >= 1.5 and real[-1] <= 0.1
    inputs = jnll.Uncertain({"a": 0.5, "b": "normal(mean=0.5, std=0.1)", "c": 0.5})
    lower, upper = jnll.failure_probability(pulse_model, "max(v) > 1.75", inputs, level=0.99).interval
    assert lower < norm.sf(2) < upper < 10 * lower
    assert jnll.sobol(pulse_model, target="argmax(v)").total[0] > 0.98
    assert jnll.suggest(pulse_model, 2).shape == (2, 3)
    with pytest.raises(jnll.InputError, match="v is a curve or a field, so name a number in it"):
        jnll.minimize(pulse_model)


def test_sobol_indices_along_the_axis(pulse_model):
    found = jnll.sobol(pulse_model)
    assert found.total.shape == (81, 3) and found.total[40, 0] > 0.9 and found.first[-1, 2] > 0.8
    assert jnll.importance(pulse_model).argmax() == 0
    assert len(jnll.plots.sobol(found, ax=Figure().add_subplot()).lines) == 3


@pytest.mark.filterwarnings("ignore:.*outside the model's bounds")
def test_gradients_early_ends_a_fixed_start_and_a_plain_output():
    def decay(x):
        return 1 - np.exp(-(1 + 4 * x[:, :1]) * t) + x[:, 1:2] * t**2

    t, x = TIMES[::4], TEST.x[:16]
    values, grad = decay(x), central_differences(decay, x)
    values[:4, 15:] = np.nan
    model = jnll.fit(x[:14], {"v": jnll.Curves(t, values[:14], grad[:14]), "mass": x[:14].sum(axis=1)}, method=BRIEF)
    model = jnll.update(model, x[14:], {"v": jnll.Curves(t, values[14:], grad[14:]), "mass": x[14:].sum(axis=1)})
    scores = jnll.score(model, TEST.x[50:], {"v": decay(TEST.x[50:]), "mass": TEST.x[50:].sum(axis=1)})
    assert len(model.samples) == 16 and scores["v"].percent < 3 and scores["mass"].percent < 1
    assert not model.predict(TEST.x)["v"][:, 0].any() and abs(model["v"].predict_interval(x, at=0)[1]).max() < 1e-9


def test_a_field_keeps_its_sign_and_has_one_verdict():
    runs = PULSE.sample(40)
    y = np.column_stack([runs.y[:, :66], np.random.default_rng(0).random(40)])
    model = jnll.fit(runs.x, y, method=BRIEF)
    assert model.is_field and np.min(model.predict_interval(TEST.x)) == 0
    assert model.diagnostics.q2.min() < 0.2 and "nothing" not in model.diagnostics.verdict


def test_a_saved_feature_predicts_the_same(tmp_path):
    model = jnll.load(FORMATS / "v4-curves.jnll")
    x = model.samples.x[:5] * 0.99 + 0.01 * model.samples.x.mean(axis=0)
    for own in (model["v"], model["v(0.5)"], model["max(v)"]):
        jnll.save(own, tmp_path / "model.jnll")
        np.testing.assert_array_equal(jnll.load(tmp_path / "model.jnll").predict_interval(x), own.predict_interval(x))


def test_the_papers_problems_as_curves():
    mu1, steady = 4.0, jnll.problems.shock.evaluate([10, 4, 0.02, 0]).values
    assert jnll.problems.shock.axis[np.argmax(steady < (mu1 + 1) / 2)] == pytest.approx(10 * (mu1 + 1) / 2, abs=0.8)
    outbreak, x = jnll.problems.outbreak, np.array(jnll.problems.outbreak.lower) * 1.05
    slopes = central_differences(lambda x: outbreak.evaluate(x).values, x, step=1e-4)
    np.testing.assert_allclose(outbreak.evaluate(x, gradients=True).grad, slopes, atol=1e-3 * abs(slopes).max())
