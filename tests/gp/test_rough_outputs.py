"""Floors, jumps, kinks, uneven noise and repeats. The small files' formulas are in benchmarks/rough_outputs.py."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnll
from benchmarks import peers
from benchmarks import rough_outputs as made
from benchmarks.cases import split
from jnll.data.repeats import repeat_groups, repeat_variance
from jnll.data.tied_values import Plateaus, rounding_step
from jnll.fitting.numbers import data as process_data
from jnll.fitting.numbers.candidates import regimes
from jnll.report.summary import in_words, summary
from tests.support import BRIEF, CASES, assert_saves_and_exports, central_differences

pytestmark = [pytest.mark.full_effort, pytest.mark.filterwarnings("ignore::jnll.JnllWarning")]
X = np.random.default_rng(0).random((2000, 3))
UNIT_BOX = (np.zeros(3), np.ones(3))


@cache
def fitted(name):
    if name == "kink":
        return jnll.fit(made.made_split("lowest_mode", 60, 0)[0], bounds=UNIT_BOX)
    return jnll.fit(jnll.read_table(CASES / f"{name}.csv", target="y"), bounds=UNIT_BOX)


def true_q2(model, function):
    return 1 - np.mean((model.predict(X) - function(X)) ** 2) / np.var(function(X))


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize(("name", "least"), [("floor", 0.997), ("saturating", 0.7), ("two_values", 0.8), ("jump", 0.9)])
def test_the_fit_is_good_and_its_verdict_honest(name, least):
    model = fitted(name)
    found = true_q2(model, getattr(made, name))
    assert found > least
    assert model.diagnostics.q2 < found + 0.15
    assert model.diagnostics.verdict != "excellent" or found > 0.99
    assert not len(model.diagnostics.suspects)


@pytest.mark.parametrize(("name", "highest"), [("floor", np.inf), ("two_values", 1)])
def test_nothing_passes_a_floor_or_a_ceiling(name, highest):
    model, x = fitted(name), 3 * X[:256] - 1
    everything = np.vstack([model.predict(x), *model.predict_interval(x, 0.999), model.draw(x, 5)])
    assert everything.min() == 0 and everything.max() <= highest
    assert model.predictive(x).cdf(-1e-9).max() < 1e-12
    assert "exactly 0" in in_words(model)["Floor"]


def test_a_second_regime_is_kept_and_only_its_edge_is_unsure():
    model = fitted("jump")
    assert jnll.maximize(model).value == pytest.approx(4.8, abs=0.1)
    lower, upper = model.predict_interval(X)
    from_edge = abs(X[:, 0] + X[:, 1] - 1.5)
    assert np.median((upper - lower)[from_edge < 0.02]) > 1.9
    assert np.max((upper - lower)[from_edge > 0.4]) < 0.05
    assert np.mean((lower <= made.jump(X)) & (made.jump(X) <= upper)) > 0.8
    assert "6 runs lie beyond" in in_words(model)["Jump"]
    assert np.median(abs(jnll.suggest(model, 4)[:, :2].sum(axis=1) - 1.5)) < 0.15


def test_a_lone_diverged_run_beside_a_second_regime_is_still_found():
    runs = fitted("jump").samples
    row = int(runs.y.argmin())
    model = jnll.fit(runs.x, runs.y - 5 * (np.arange(60) == row))
    assert model.diagnostics.suspects.tolist() == [row]
    assert true_q2(model, made.jump) > 0.9


def test_a_kink_is_sharp_and_gets_advice():
    assert true_q2(fitted("kink"), made.lowest_mode) > 0.9999
    assert "lower of two smooth modes" in in_words(fitted("kink"))["Kink"]
    assert "fit them apart" in summary(fitted("kink"))["findings"][0]


def test_stray_runs_leave_the_second_regime(monkeypatch):
    """Two neighbours, far from the kink, are put on its wrong side. The regimes then coincide there."""
    runs, search = fitted("kink").samples, regimes.likeliest_partition
    as_searched = runs[process_data._chosen_rows(np.ones(60, bool), None)]
    a, b, c = as_searched.x.T
    is_stray = (abs(a - 0.3) < 0.05) & (b < 0.05)
    sides = np.isclose(as_searched.y, 1 + 4 * a**2 + c) | is_stray

    def misled(*runs, **settings):
        return search(*runs, **settings)._replace(sides=1 * sides)

    monkeypatch.setattr(regimes, "likeliest_partition", misled)
    model = jnll.fit(runs, bounds=UNIT_BOX)
    assert is_stray.sum() == 2 and f"{sides.sum() - 2} runs" in in_words(model)["Kink"]
    assert true_q2(model, made.lowest_mode) > 0.9999


def test_gradients_serve_both_regimes():
    x = fitted("jump").samples.x[:32]
    y, grad = (
        x[:, 0] + np.sin(x[:, 1]) + (x[:, 2] > 0.6),
        np.column_stack([x[:, 0] ** 0, np.cos(x[:, 1]), np.zeros(32)]),
    )
    model, away = jnll.fit(x, y, grad), X[abs(X[:, 2] - 0.6) > 0.2]
    assert not len(model.diagnostics.suspects) and "Jump" in in_words(model)
    assert np.median(abs(model.predict(away) - away[:, 0] - np.sin(away[:, 1]) - (away[:, 2] > 0.6))) < 1e-3


@pytest.mark.parametrize("name", ["floor", "jump", "kink", "uneven_noise"])
def test_such_a_model_saves_exports_and_is_a_distribution(name, tmp_path):
    model, x = fitted(name), X[:100]
    assert_saves_and_exports(model, x, tmp_path)
    np.testing.assert_allclose(model.link(model.transform(x)), model.predict(x), atol=1e-8)
    np.testing.assert_allclose(model.gradient(x), central_differences(model.predict, x, 1e-5), rtol=0.02, atol=2e-3)

    found, levels = model.predictive(x[model.predict(x) > 0.5]), np.linspace(0.01, 0.99, 50)[:, None]
    assert np.all(np.diff(found.quantile(levels), axis=0) >= 0)
    np.testing.assert_allclose(found.cdf(found.quantile(levels)), levels + 0 * found.median, atol=1e-4)


def test_two_regimes_work_under_jit():
    model = fitted("jump")
    lower, _ = jax.jit(lambda model, x: model.predict_interval(x))(model, jnp.asarray(X[:8]))
    np.testing.assert_allclose(lower, model.predict_interval(X[:8])[0], atol=1e-3)


def test_uneven_noise_is_learned():
    model, rng = fitted("uneven_noise"), np.random.default_rng(0)
    kriging = peers.prepared(peers.kriging, model.samples)
    assert rms(model.predict(X) - made.smooth(X)) < 0.85 * rms(kriging(X) - made.smooth(X))
    y = made.smooth(X) + made.uneven_deviation(X) * rng.normal(size=len(X))
    lower, upper = model.predict_interval(X)
    for part in (X[:, 0] < 0.3, X[:, 0] > 0.8):
        assert 0.8 <= np.mean(((lower < y) & (y < upper))[part]) <= 0.98
        assert 0.5 < np.median((model.noise(X) / made.uneven_deviation(X))[part]) < 2
    assert "a is high" in in_words(model)["Uneven noise"]


def test_even_noise_is_not_taken_for_uneven():
    x = fitted("uneven_noise").samples.x
    model = jnll.fit(x, made.smooth(x) + 0.05 * np.random.default_rng(0).normal(size=60))
    assert "Uneven noise" not in in_words(model)
    assert 0.035 < np.median(model.noise(X)) < 0.07


def test_known_standard_errors_weigh_the_runs():
    x, rng = fitted("uneven_noise").samples.x, np.random.default_rng(0)
    errors = np.where(np.arange(60) % 2, 0.5, 0.002)
    y = made.smooth(x) + errors * rng.normal(size=60)
    told, untold = (rms(jnll.fit(x, y, noise=noise).predict(X) - made.smooth(X)) for noise in (errors, None))
    assert told < 0.02 and told < untold / 3
    np.testing.assert_allclose(jnll.fit(x, made.smooth(x), noise=0.1, method=BRIEF).noise(X[:50]), 0.1, rtol=0.1)


@pytest.mark.parametrize(
    ("noise", "cause"),
    [([0.1] * 7 + [-1] + [0.1] * 2, "-1 in row 7"), ([np.nan] + [1] * 9, "missing in row 0"), ([1, 2], "each run")],
)
def test_bad_standard_errors(noise, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.fit(X[:10], X[:10, 0], noise=noise)


def test_standard_errors_come_from_a_column(tmp_path):
    (tmp_path / "runs.csv").write_text("a,b,y,se\n1,5,3,0.1\n2,4,5,0.2\n4,1,2,0\n")
    runs = jnll.read_table(tmp_path / "runs.csv", noise="se")
    assert (runs.names, runs.target, runs.noise.tolist()) == (("a", "b"), "y", [0.1, 0.2, 0])
    for cell, cause in (("-2", "Line 3 has -2 for se"), ("", "Line 3 has no number for se")):
        (tmp_path / "runs.csv").write_text(f"a,b,y,se\n1,5,3,0.1\n2,4,5,{cell}\n4,1,2,0\n")
        with pytest.raises(jnll.InputError, match=cause):
            jnll.read_table(tmp_path / "runs.csv", noise="se")


@pytest.mark.parametrize("name", ["rounded_repeats", "nearly_equal_repeats"])
def test_repeats_set_the_noise_and_leave_together(name):
    model = fitted(name)
    assert not len(model.diagnostics.suspects)
    assert 0.3 < model.diagnostics.value_noise < 0.55
    assert model.diagnostics.q2 < 0.95 and "Repeats" in in_words(model)


def test_only_a_noisy_run_is_proposed_again():
    x = np.array([[a, b, 0.0] for a in range(3) for b in range(3)])[:, :2]
    y = (x[:, 0] - 1) ** 2 + x[:, 1]
    with pytest.raises(jnll.InputError, match="Only 0 new designs"):
        jnll.suggest(jnll.fit(x, y, integers=[0, 1], method=BRIEF), 1, minimize=True)
    noisy = jnll.fit(x, y, noise=0.3, integers=[0, 1], method=BRIEF)
    assert jnll.suggest(noisy, 1, minimize=True).tolist() == [[1, 0]]


def test_the_worst_output_decides_and_discounted_runs_buy_nothing():
    x, rng = X[:40], np.random.default_rng(0)
    outputs = np.column_stack([x.sum(axis=1), x[:, 0] - x[:, 1], x[:, 0] + 0.3 * rng.normal(size=40)])
    assert "fit=poor" in repr(jnll.fit(x, outputs, method=BRIEF))
    spoiled = jnll.fit(x, x.sum(axis=1) + 9 * (np.arange(40) == 3)).diagnostics
    assert spoiled.q2 > 0.9999 and spoiled.verdict == "good"


def test_a_label_seen_once_is_named_and_not_taken_for_noise():
    kinds = np.array([0, 1] * 17 + [0, 2])
    model = jnll.fit(np.column_stack([X[:36, :2], kinds]), X[:36, 0] + X[:36, 1] ** 2 + kinds**2, categories=[2])
    assert model.diagnostics.verdict == "excellent"
    assert [text.split(".")[0] for text in model.diagnostics.warnings] == ["Only one run has x3 = 2"]


def test_a_power_law_extends_and_a_rough_fit_levels_off():
    x, far = 1 + X[:40], np.array([[4.0, 0.6, 3.0], [0.5, 3.5, 1.5]])

    def law(x):
        return x[:, 0] ** 1.5 / x[:, 1] * x[:, 2] ** 0.3

    np.testing.assert_allclose(jnll.fit(x, law(x)).predict(far), law(far), rtol=0.1)
    y = law(x) * np.exp(0.3 * np.random.default_rng(0).normal(size=40))
    rough = jnll.fit(x, y)
    assert np.all(abs(rough.predict(np.vstack([10 * far, -10 * far])) - y.mean()) < 3 * np.ptp(y))
    near_width, far_width = (np.diff(rough.predict_interval(one), axis=0).mean() for one in (x, far))
    assert far_width > 1.5 * near_width


@pytest.mark.slow
def test_new_bicycle_frames_outside_the_box(data):
    train, test = split("bike_frames:0", 100, 0)
    kriging = peers.prepared(peers.kriging, train)
    assert rms(jnll.fit(train).predict(test.x) - test.y) < rms(kriging(test.x) - test.y)


KINDS = {
    "floor": lambda smooth, level, rng: np.maximum(level, 0),
    "ceiling": lambda smooth, level, rng: np.minimum(smooth + 2 * level, np.quantile(smooth + 2 * level, 0.6)),
    "jump": lambda smooth, level, rng: smooth + 2 * (level > 0),
    "kink": lambda smooth, level, rng: smooth + 3 * abs(level),
    "two values": lambda smooth, level, rng: 1.0 * (level > 0),
    "saturation": lambda smooth, level, rng: np.tanh(8 * level),
    "counts": lambda smooth, level, rng: 1.0 * rng.poisson(np.exp(1 + 2 * level)),
    "funnel": lambda smooth, level, rng: smooth + 0.1 * np.exp(3 * level) * rng.normal(size=len(level)),
}
IN_SMALL_FILES = ("floor", "jump", "two values", "saturation")  # which the tests above fit


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in IN_SMALL_FILES)) for kind in KINDS]
)
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_no_output_wrecks_the_fit(kind, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((1060, 3))
    direction = rng.normal(size=3)
    level = x @ direction / np.linalg.norm(direction) + 0.3 * x[:, 1] ** 2
    level -= np.quantile(level, rng.uniform(0.25, 0.75))
    y = KINDS[kind](np.sin(x @ rng.uniform(0.5, 2, 3)), level, rng)
    model, kriging = jnll.fit(x[:60], y[:60]), peers.prepared(peers.kriging, jnll.Samples(x[:60], y[:60]))
    miss = rms(model.predict(x[60:]) - y[60:])
    assert miss < 1.5 * rms(kriging(x[60:]) - y[60:])
    assert model.diagnostics.q2 < 1 - miss**2 / y[60:].var() + 0.3


@pytest.mark.parametrize(
    ("y", "is_plateau", "step"),
    [
        ([0, 0, 1.3, 2.1, 0.4], [True, False], 0),
        ([1, 2.7, 5, 5, 5, 3.1], [False, True], 0),
        ([1, 1, 1, 2, 2, 2, 3, 3, 3], [False, False], 1),
        ([1, 1, 1, 4], [True, True], 0),
        ([0.5, 1.5, 1.5, 3, 3, 2, 2], [False, False], 0.5),
    ],
)
def test_ties(y, is_plateau, step):
    y, every = np.array(y, float), np.ones(len(y), bool)
    assert Plateaus.of(y, every, every).is_plateau.tolist() == is_plateau
    assert rounding_step(y, every) == step


def test_the_variance_of_repeats_is_pooled_without_the_widest_group():
    y = np.random.default_rng(0).normal(size=(3, 5)) * [1, 1, 100, 1, 1]
    found = repeat_variance(repeat_groups(np.tile(X[:5], (3, 1))), y.ravel(), np.ones(15, bool))
    assert found == pytest.approx(np.delete(y.var(axis=0, ddof=1), 2).mean())
