"""No answer is surer than its runs: narrow peaks, edges, floors, several modes, angles and uneven noise."""

from functools import cache

import numpy as np
import pytest
from scipy.stats import norm

import jnll
from jnll.report.findings import risk_in_words
from jnll.report.summary import in_words
from tests.support import BRIEF, CASES, assert_saves_and_exports, central_differences, exact

pytestmark = [pytest.mark.full_effort, pytest.mark.filterwarnings("ignore::jnll.JnllWarning")]
X = np.random.default_rng(0).random((2000, 3))
A, B, C = X.T
NORMAL = jnll.Uncertain({"u": "normal(mean=0, std=1)", "v": "normal(mean=0, std=1)"})
PEAK = (0.46, 0.49, 0.53)
ABOUT_PEAK = jnll.Uncertain({name: f"normal(mean={at}, std=0.08)" for name, at in zip("abc", PEAK, strict=True)})


@cache
def fitted(name):
    return jnll.fit(jnll.read_table(CASES / f"{name}.csv", target="y"), bounds=(0, 1))


def holds(risk, probability):
    return risk.interval[0] <= probability <= risk.interval[1]


def test_a_lone_peak_stays_possible_near_its_run_and_nowhere_else():
    model = fitted("narrow_peak")
    row = model.samples.y.argmax()
    lower, upper = model.predict_interval(model.samples.x[row])
    assert row in model.diagnostics.suspects and lower < 1.6 and upper > 3.07
    far = X[np.linalg.norm(X - PEAK, axis=1) > 0.55]
    assert np.quantile(np.diff(model.predict_interval(far), axis=0), 0.98) < 0.2
    draws = model.draw(model.samples.x[row], 2000)
    assert np.mean(draws > 3) == pytest.approx(1 - model.predictive(model.samples.x[row], False).cdf(3), abs=0.04)


def test_answers_name_the_peak_and_allow_for_it():
    model = fitted("narrow_peak")
    line = f"line.* {model.samples.y.argmax() + 2}"
    with pytest.warns(jnll.JnllWarning, match=f"reaches 3.07.* in {line}"):
        assert jnll.maximize(model).interval[1] >= model.samples.y.max()
    with pytest.warns(jnll.JnllWarning, match=f"does not follow y in {line}"):
        assert holds(jnll.failure_probability(model, "y > 2", ABOUT_PEAK), 0.39)
    assert jnll.minimize(model).interval[1] < 1.2


@pytest.mark.parametrize("aim", [{"maximize": True}, {"failure": "y > 2", "inputs": ABOUT_PEAK}])
def test_the_next_run_lies_beside_the_peak(aim):
    model = fitted("narrow_peak")
    (beside,) = jnll.suggest(model, 1, **aim)
    assert 0 < np.linalg.norm(beside - model.samples.x[model.samples.y.argmax()]) < 0.05


@pytest.mark.parametrize("is_true", [True, False])
def test_a_run_beside_a_suspect_settles_it(is_true):
    x = jnll.design(dict.fromkeys("abc", (0, 1)), count=40)
    y = 1 + 0.3 * x[:, 0] + 0.3 * x[:, 1] * x[:, 2] + 2 * (np.arange(40) == 5)
    beside = jnll.suggest(jnll.fit(x, y, bounds=(0, 1)), 1, maximize=True)
    result = 1 + 0.3 * beside[:, 0] + 0.3 * beside[:, 1] * beside[:, 2] + 1.9 * is_true
    model = jnll.fit(np.vstack([x, beside]), np.append(y, result), bounds=(0, 1))
    assert model.diagnostics.suspects.tolist() == ([] if is_true else [5])
    assert (jnll.maximize(model).interval[1] > 2.9) == is_true
    assert is_true or np.linalg.norm(jnll.suggest(model, 1, maximize=True) - x[5]) > 0.05


def test_a_failure_code_is_no_suspect():
    y = 1 + X[:40].sum(axis=1)
    model = jnll.fit(X[:40], np.where(np.isin(range(40), [2, 11, 25]), -1, y), bounds=(0, 1))
    assert model.diagnostics.suspects.tolist() == [2, 11, 25]
    assert model.predict_interval(X[:40])[0].min() > 0.9 and jnll.minimize(model).interval[0] > 0.9


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_an_edge_is_as_unsure_as_the_runs_leave_it(seed):
    u, v = (x := jnll.design(NORMAL, count=30, seed=seed)).T
    model = jnll.fit(x, 0.1 * u + 0.3 * v + 5 * (u > 2.6), names=NORMAL.names, seed=seed)
    risk = jnll.failure_probability(model, "y > 3", NORMAL)
    assert holds(risk, 0.00469) and risk.interval[1] > 2 * risk.interval[0] > 0


@pytest.mark.parametrize("seed", [2, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (0, 1))])
def test_a_floor_is_a_point_mass(seed):
    u, v = (x := jnll.design(NORMAL, count=30, seed=seed)).T
    model = jnll.fit(x, np.maximum(0, (u + 0.5 * v) / 1.118 - 1.5), names=NORMAL.names, seed=seed)
    assert model.predict([[0, 0], [-1, 1], [-2, -1]]).tolist() == [0, 0, 0]
    assert model.predictive([0, 0]).log_density(0) > np.log(0.99)
    risk = jnll.failure_probability(model, "y > 0", NORMAL)
    assert holds(risk, norm.sf(1.5)) and 0.5 < risk.probability / norm.sf(1.5) < 2
    assert holds(jnll.failure_probability(model, "y > 1", NORMAL), norm.sf(2.5))


def test_nothing_lies_within_a_step_and_the_draws_agree():
    model, near = fitted("step"), X[abs(A + B - 1) < 0.03]
    found, draws = model.predictive(near, noise=False), model.draw(near, 2000)
    assert np.mean(found.cdf(0.9) - found.cdf(0.2)) < 0.01 and np.mean((draws > 0.2) & (draws < 0.9)) < 0.01
    np.testing.assert_allclose(np.mean(draws < 0.5, axis=0), found.cdf(0.5), atol=0.05)
    assert np.median(np.minimum(found.cdf(0.5), 1 - found.cdf(0.5))) > 0.15


def test_noise_that_is_high_at_both_ends():
    y = np.sin(3 * A) + B**2 + 0.5 * C + (0.01 + 1.2 * (A - 0.5) ** 2) * np.random.default_rng(1).normal(size=len(X))
    lower, upper = fitted("noise_at_both_ends").predict_interval(X)
    for part in (abs(A - 0.5) < 0.15, abs(A - 0.5) > 0.35):
        assert 0.8 <= np.mean(((lower < y) & (y < upper))[part]) <= 0.98


def test_three_modes():
    model, y = fitted("three_modes"), np.min([1 + 4 * A**2 + C, 0.5 + 6 * B**3 + 2 * A * C, 2.4 - 1.2 * C], axis=0)
    assert np.sqrt(np.mean((model.predict(X) - y) ** 2)) < 0.015 * y.std()
    assert "lowest of 3 smooth modes" in in_words(model)["Kink"]


@pytest.mark.parametrize(("start", "period", "shift"), [(-180, 360, 0), (0, 2 * np.pi, 200)])
def test_an_angle(start, period, shift):
    runs = fitted("wrapped_angle").samples
    model = jnll.fit(runs.x, ((runs.y + shift) * period / 360 - start) % period + start, bounds=(0, 1))
    predicted = model.predict(X)
    misses = (predicted * 360 / period - (shift + 100 + 160 * A + 40 * B * C) + 180) % 360 - 180
    assert abs(misses).max() < 1 and np.all((start <= predicted) & (predicted <= start + period))
    assert model.diagnostics.verdict == "excellent" and "wraps round" in in_words(model)["Angle"]


@pytest.mark.slow
def test_a_floor_a_jump_and_uneven_noise_occur_together():
    def simulate(x, rng):
        a, b, c = x.T
        return np.maximum(3 * a - 0.6 + 2 * (b > 0.6) * (a > 0.2) + (0.003 + 0.15 * c**3) * rng.normal(size=len(x)), 0)

    model = jnll.fit(X[:150], simulate(X[:150], np.random.default_rng(0)))
    assert {"Floor", "Jump", "Uneven noise"} <= set(in_words(model))
    y, (lower, upper) = simulate(X[150:], np.random.default_rng(1)), model.predict_interval(X[150:])
    assert 0.8 <= np.mean((lower <= y) & (y <= upper)) <= 0.98


@pytest.mark.parametrize("name", ["narrow_peak", "three_modes", "wrapped_angle"])
def test_such_a_model_saves_exports_and_has_its_gradient(name, tmp_path):
    model, x = fitted(name), X[:50]
    assert_saves_and_exports(model, x, tmp_path)
    np.testing.assert_allclose(model.gradient(x), central_differences(model.predict, x, 1e-5), rtol=0.02, atol=0.01)


def test_a_chance_that_no_sample_resolves_is_only_a_bound():
    inputs = jnll.Uncertain({"x1": "normal(mean=0, std=1)"})
    risk = jnll.failure_probability(exact(lambda x: np.tanh(x[..., 0]), 1), "y > 2", inputs)
    assert risk.is_bound and 0 == risk.interval[0] < risk.interval[1] < 1e-9 and "below" in repr(risk)
    assert risk_in_words(risk, ["x1"])["Probability"].startswith("below")


def test_the_replicates_of_two_seeds_have_nothing_in_common():
    model = exact(lambda x: x[..., 0] * x[..., 1] ** 2 + x[..., 2], 3, 0, 1)
    found = np.array([jnll.sobol(model, seed=seed).total[0] for seed in range(24)])
    assert abs(np.corrcoef(found[:-1], found[1:])[0, 1]) < 0.45


def _rough_output(kind, rng):
    """A function of standard normal inputs and a random generator, which fails above 1 in about 3 to 15 % of them."""
    angle, place = rng.uniform(0, 2 * np.pi), rng.uniform(1, 1.9)
    along, across = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return {
        "floor": lambda u, rng: np.maximum(0, 1 + u @ along + 0.1 * np.sin(u @ across) - place),
        "jump": lambda u, rng: 0.1 * u @ across + 2 * (u @ along > place),
        "peak": lambda u, rng: 0.05 * u @ across + 4 * np.exp(-np.sum((u - along / 2) ** 2, axis=-1) / 0.15),
        "noise": lambda u, rng: 1 + u @ along - place + 0.2 * np.exp(u @ across / 2) * rng.normal(size=len(u)),
    }[kind]


class _Quiet:
    def normal(self, size):
        return np.zeros(size)


def _is_held(kind, seed, level):
    rng = np.random.default_rng(seed)
    simulate, x = _rough_output(kind, rng), jnll.design(NORMAL, count=40, seed=seed)
    if kind == "peak":  # no model can know of a peak that no run has met
        near = rng.normal(size=(4000, 2))
        x = np.vstack([x, near[simulate(near, rng).argsort()[-rng.integers(1, 80)]]])
    model = jnll.fit(x, simulate(x, rng), names=NORMAL.names, seed=seed)
    truth = np.mean(simulate(rng.normal(size=(2_000_000, 2)), _Quiet()) > 1)
    lower, upper = jnll.failure_probability(model, "y > 1", NORMAL, level=level).interval
    return lower * 0.99 <= truth <= upper * 1.01  # the truth is itself sampled


@pytest.mark.parametrize("kind", ["floor", "jump", "peak", "noise"])
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (10, 11))])
def test_failure_intervals_hold_the_truth(kind, seed):
    assert _is_held(kind, seed, level=0.99)


@pytest.mark.slow
def test_they_hold_it_about_as_often_as_they_say():
    assert (
        np.mean([_is_held(kind, seed, 0.9) for kind in ("floor", "jump", "peak", "noise") for seed in range(8)]) > 0.75
    )


def _plate(seed, rows=20):
    def sag(x):
        return 1 / (x[:, 0] ** 2 + 0.3 * np.sin(3 * x[:, 1]) + x[:, 1] * x[:, 2])

    x = 1 + np.random.default_rng(seed).random((rows, 3))
    y = np.column_stack([x @ [2, 1, 0.5], sag(x)])
    return jnll.fit(x, y, targets=["mass", "sag"], bounds=(1, 2), method=BRIEF, seed=seed), sag


def test_a_constraint_holds_with_95_per_cent_by_default():
    model, _ = _plate(0)
    problem = {"target": "mass", "subject_to": "sag <= 0.22"}
    safe, nominal = (jnll.minimize(model, **problem, reliability=one) for one in (None, 0.5))
    assert model["sag"].predict(nominal.x) == pytest.approx(0.22, rel=1e-5) and safe.value > nominal.value
    assert model["sag"].predictive(safe.x).cdf(0.22) == pytest.approx(0.95, abs=0.005)
    front = jnll.pareto(model, minimize=["mass", "sag"], subject_to="sag <= 0.22", count=8)
    chances = model["sag"].predictive(front.x).cdf(0.22)
    assert len(front.x) == 8 and 0.95 - 1e-6 <= chances.min() < 0.96


def test_if_no_design_holds_the_likeliest_comes_with_a_warning():
    model, _ = _plate(0)
    x = jnll.minimize(model, target="sag").x
    limit = float(model["sag"].predictive(x).quantile(0.75))
    problem = {"subject_to": f"sag <= {limit!r}"}
    with pytest.warns(jnll.JnllWarning, match=r"No design keeps .* 0\.95\. This is the likeliest"):
        found = jnll.minimize(model, target="mass", **problem)
    with pytest.warns(jnll.JnllWarning, match="This is the likeliest"):
        front = jnll.pareto(model, minimize=["mass", "sag"], count=3, **problem)
    assert model["sag"].predictive(np.vstack([found.x, front.x])).cdf(limit).min() > 0.65


@pytest.mark.slow
def test_real_runs_meet_the_constraint():
    models = [_plate(seed) for seed in range(20)]
    met = [
        sag(jnll.minimize(model, target="mass", subject_to="sag <= 0.22").x[None])[0] <= 0.22 for model, sag in models
    ]
    assert np.mean(met) >= 0.85
