"""Uncertain inputs, against closed forms. `exact` stands in for a fit wherever only the estimator is tested."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jnll
from benchmarks.reliability_problems import PROBLEMS
from tests.support import BRIEF, exact

NORMALS = jnll.Uncertain(dict.fromkeys(("x1", "x2", "x3"), "normal(mean=0, std=1)"))


@given(st.sampled_from(["normal", "lognormal", "gumbel", "weibull"]), st.floats(1e-3, 1e9), st.floats(0.01, 0.5))
def test_a_family_has_the_mean_and_deviation_that_it_was_given(family, mean, share):
    x = jnll.Uncertain({"a": f"{family}(mean={mean}, std={mean * share})"}).sample(4096)
    assert x.mean() == pytest.approx(mean, rel=2e-3)
    assert x.std() == pytest.approx(mean * share, rel=0.03)


def test_every_kind_of_input_and_spearmans_correlation(tmp_path):
    kinds = {"t": "triangular(1, 2, 6)", "u": "uniform(low=-1, high=3)", "n": 40, "m": {"alu": 1, "steel": 3}}
    inputs = jnll.Uncertain(kinds | {"g": stats.gamma(2), "e": stats.Normal(mu=7)}, correlation={("t", "g"): -0.6})
    x = inputs.sample(4096)
    np.testing.assert_allclose(np.delete(x, 3, axis=1).mean(axis=0).astype(float), [3, 1, 40, 2, 7], rtol=0.01)
    assert np.mean(x[:, 3] == "steel") == pytest.approx(0.75, abs=0.01)
    assert stats.spearmanr(x[:, 0].astype(float), x[:, 4].astype(float)).statistic == pytest.approx(-0.6, abs=0.01)
    (tmp_path / "in.toml").write_text('[inputs]\na = "normal(1, 2)"\nb = "uniform(0, 1)"\n[correlation]\na.b = 0.5\n')
    assert stats.spearmanr(jnll.Uncertain.read(tmp_path / "in.toml").sample(2048)).statistic == pytest.approx(
        0.5, abs=0.02
    )


@pytest.mark.parametrize(
    ("given", "correlation", "cause"),
    [
        ("gauss(mean=0, std=1)", {}, "unknown distribution 'gauss'"),
        ("normal(mean=0, std=-1)", {}, "cannot be negative"),
        (stats.norm(0, -1), {}, "negative scale"),
        ("normal(mu=0, sigma=1)", {}, "takes the numbers mean, std"),
        ("normal(mean=len('a'), std=1)", {}, "takes the numbers"),
        ("__import__('os').getcwd()", {}, "is no distribution"),
        ("lognormal(mean=-1, std=1)", {}, "is positive"),
        ("triangular(0, 3, 2)", {}, "must rise"),
        ("normal(0, 1)", {("a", "d"): 0.5}, "named 'd'"),
        ("normal(0, 1)", {("a", "b"): 1.2}, "between -1 and 1"),
        ("normal(0, 1)", {("a", "b"): 0.9, ("b", "c"): 0.9, ("a", "c"): -0.9}, "among a, b, c are impossible"),
        (4, {("a", "b"): 0.5}, "inputs that vary"),
    ],
)
def test_bad_inputs(given, correlation, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.Uncertain({"a": given, "b": "normal(0, 1)", "c": "normal(0, 1)"}, correlation)


def test_inputs_must_match_the_model():
    model = exact(lambda x: x.sum(axis=-1), 3, -1, 1)
    for inputs, cause in (({"x1": 0, "x2": 0, "x3": 0, "x4": 0}, "no input named 'x4'"), ({"x1": 0}, "lack x2, x3")):
        with pytest.raises(jnll.InputError, match=cause):
            jnll.output_distribution(model, jnll.Uncertain(inputs))
    with pytest.warns(jnll.JnllWarning, match=r"x1 \(2\d% of it\).*far outside"):
        jnll.output_distribution(model, NORMALS)


def test_first_runs_reach_into_the_tails():
    x = jnll.design(jnll.Uncertain({"a": "normal(10, 2)", "b": "uniform(0, 1)", "c": 3}), count=20)
    assert x[:, 0].min() < 4 and x[:, 0].max() > 16 and set(x[:, 2]) == {3}
    np.testing.assert_allclose(np.sort(x[:, 1]), (np.arange(20) + 0.5) / 20)


@pytest.mark.parametrize(("n", "distance"), [(2, -1.0), (3, 2.0), (3, 5.2), (40, 4.75)])
def test_the_probability_of_a_half_space(n, distance):
    inputs = jnll.Uncertain({f"x{j + 1}": "normal(0, 1)" for j in range(n)})
    with pytest.warns(jnll.JnllWarning, match="only the sampling error"):
        risk = jnll.failure_probability(exact(lambda x: x.sum(axis=-1) / n**0.5, n), f"y > {distance}", inputs)
    assert risk.probability == pytest.approx(stats.norm.sf(distance), rel=0.04)
    assert abs(risk.probability - stats.norm.sf(distance)) < 5 * risk.sampling_error
    np.testing.assert_allclose(risk.design_point, max(distance, 0) / n**0.5, atol=0.01)


@pytest.mark.filterwarnings("ignore:.*only the sampling error")
def test_several_regions_and_limits():
    model, tail = exact(lambda x: x[..., 0], 3), stats.norm.sf
    for failure, expected in (
        (["y > 4", "y < -4.2", "x2 > 4"], 2 * tail(4) + tail(4.2)),
        ("y > 3 and x2 > 2 or x3 < -4", tail(3) * tail(2) + tail(4)),
        ("y^2 + x2^2 + x3^2 > 30", stats.chi2(3).sf(30)),
    ):
        assert jnll.failure_probability(model, failure, NORMALS).probability == pytest.approx(expected, rel=0.05)


@pytest.mark.filterwarnings("ignore:.*only the sampling error")
def test_a_probability_is_never_zero_for_want_of_samples():
    model = exact(lambda x: np.tanh(x[..., 0]), 3)
    assert jnll.output_distribution(model, NORMALS).chance_above(np.tanh(5)) == pytest.approx(
        stats.norm.sf(5), rel=0.03
    )
    with pytest.warns(jnll.JnllWarning, match="fails nowhere"):
        risk = jnll.failure_probability(model, "y > 2", NORMALS)
    assert 0 < risk.probability < 1e-9 and risk.design_point is None
    with pytest.warns(jnll.JnllWarning, match="Only 1 of 2,000 samples"):
        jnll.output_distribution(model, np.linspace(-3, 3, 2000)[:, None] * np.ones(3)).chance_above(np.tanh(2.999))


def test_the_models_own_error_is_in_the_intervals():
    def simulate(x):
        return x[:, 0] + np.sin(1.5 * x[:, 1]) * (1 + 0.3 * x[:, 2])

    x, truth = jnll.design(NORMALS, count=10), simulate(NORMALS.sample(2**20))
    model = jnll.fit(x, simulate(x))
    with pytest.warns(jnll.JnllWarning, match="cannot settle"):
        risk = jnll.failure_probability(model, "y > 3.5", NORMALS)
    assert risk.interval[0] < np.mean(truth > 3.5) < risk.interval[1]
    found = jnll.output_distribution(model, NORMALS)
    assert found.mean_interval[0] < truth.mean() < found.mean_interval[1]
    assert found.std_interval[0] < truth.std() < found.std_interval[1]
    assert np.ptp(jnll.sobol(model, NORMALS).first_interval, axis=0).max() > 0.1


def test_a_campaign_settles_the_oscillator_and_stops_early():
    problem = PROBLEMS["oscillator"]
    risk, model = jnll.campaign(problem.simulate, problem.inputs, 40, failure=problem.failure, batch=4, first=16)
    assert risk.probability == pytest.approx(2.86e-2, rel=0.03) and len(model.samples) < 40
    assert np.median(abs(model.samples.y[16:])) < 0.2 * np.median(abs(model.samples.y[:16]))


def test_sobol_indices_of_ishigamis_function():
    def ishigami(x):
        return np.sin(x[..., 0]) * (1 + 0.1 * x[..., 2] ** 4) + 7 * np.sin(x[..., 1]) ** 2

    found = jnll.sobol(exact(ishigami, 3, -np.pi, np.pi))
    first, pair = np.array([0.3139, 0.4424, 0]), 0.2437 * np.array([[0, 0, 1], [0, 0, 0], [1, 0, 0]])
    expected = {"first": first, "second": pair, "total": first + pair.sum(0), "shapley": first + pair.sum(0) / 2}
    for kind, shares in expected.items():
        np.testing.assert_allclose(getattr(found, kind), shares, atol=0.01)
        lower, upper = getattr(found, f"{kind}_interval")
        assert np.all((lower - 2e-3 <= shares) & (shares <= upper + 2e-3) & (upper - lower < 0.05))


def test_shapley_effects_share_an_interaction_of_many_inputs():
    sizes = 1 / (3 * (1 + np.array([0, 0.5, 1, 2, 3, 9, 9, 9])) ** 2)  # of Sobol's g function
    found = jnll.sobol(exact(lambda x: np.prod(1 + (3 * sizes) ** 0.5 * (abs(4 * x - 2) - 1), axis=-1), 8, 0, 1))
    t = (np.arange(1000) + 0.5)[:, None] / 1000
    shapley = sizes * np.mean(np.prod(1 + t * sizes, axis=1, keepdims=True) / (1 + t * sizes), axis=0)
    np.testing.assert_allclose(found.shapley, shapley / (np.prod(1 + sizes) - 1), atol=0.01)


def test_indices_under_correlation():
    """The linear case of Iooss and Prieur (2019), with a correlation r between the last two inputs."""
    r = 0.7
    spearman = {("x2", "x3"): 6 / np.pi * np.arcsin(r / 2)}
    inputs = jnll.Uncertain({"x1": "normal(0, 1)", "x2": "normal(0, 1)", "x3": "normal(0, 2)"}, spearman)
    found, variance = jnll.sobol(exact(lambda x: x.sum(axis=-1), 3), inputs), 6 + 4 * r
    first = np.array([1, (1 + 2 * r) ** 2, (2 + r) ** 2]) / variance
    np.testing.assert_allclose(found.first, first, atol=0.01)
    np.testing.assert_allclose(found.total, np.array([1, 1 - r**2, 4 * (1 - r**2)]) / variance, atol=0.01)
    np.testing.assert_allclose(found.shapley * variance, [1, 1 + 2 * r + 1.5 * r**2, 4 + 2 * r - 1.5 * r**2], atol=0.08)
    assert found.second[1, 2] == pytest.approx((5 + 4 * r) / variance - first[1:].sum(), abs=0.01)


def test_categories_held_inputs_and_several_outputs():
    x = jnll.design({"a": (0, 1), "kind": ["p", "q"], "c": (0, 1)}, count=16)
    a, is_q, c = x[:, 0].astype(float), x[:, 1] == "q", x[:, 2].astype(float)
    model = jnll.fit(x, np.column_stack([a + is_q + c, a]), names=["a", "kind", "c"], method=BRIEF)
    found = jnll.sobol(model, jnll.Uncertain({"kind": ["q", "p"], "c": 0.5, "a": "uniform(0, 1)"}))
    np.testing.assert_allclose(found.first, [[0.25, 0.75, 0], [1, 0, 0]], atol=0.02)
    assert found.second.shape == (2, 3, 3)


@pytest.fixture(scope="module")
def plate():
    """Mass is `wall + rib`, and sag is `1 / (wall rib)` with noise of 0.01."""
    x = jnll.design({"wall": (0.5, 2), "rib": (0.5, 2)}, count=40)
    y = np.column_stack([x.sum(axis=1), 1 / x.prod(axis=1) + 0.01 * np.random.default_rng(0).normal(size=40)])
    return jnll.fit(x, y, method=BRIEF, names=["wall", "rib"], targets=["mass", "sag"])


def test_a_design_that_holds_against_the_models_error(plate):
    limits = {"target": "mass", "subject_to": ["sag <= 1", "wall <= 1.9"]}
    nominal, safe = jnll.minimize(plate, **limits, reliability=0.5), jnll.minimize(plate, **limits)
    assert plate["sag"].predictive(nominal.x).cdf(1.0) == pytest.approx(0.5, abs=1e-3)
    assert plate["sag"].predictive(safe.x).cdf(1.0) == pytest.approx(0.95, abs=1e-3)
    assert nominal.value < safe.value < 1.03 * 2 and 1 / safe.x.prod() < 0.99
    with pytest.raises(jnll.InputError, match=r"No design keeps 'sag <= 0\.35' with a reliability"):
        jnll.minimize(plate, target="mass", subject_to="sag <= 0.35", reliability=1 - 1e-9)


def test_a_design_that_holds_against_scatter(plate):
    scatter, rng = {"wall": "normal(mean=0, std=0.05)"}, np.random.default_rng(0)
    wall, rib = jnll.minimize(plate, target="mass", subject_to="sag <= 1", scatter=scatter, reliability=0.999).x
    sag = 1 / ((wall + 0.05 * rng.normal(size=10**6)) * rib) + 0.01 * rng.normal(size=10**6)
    assert 2e-4 < np.mean(sag > 1) < 1e-3
    found = jnll.maximize(plate, target="mass", subject_to="wall <= 1.5", scatter=scatter, reliability=0.99)
    assert found.x[0] == pytest.approx(1.5 - 0.05 * stats.norm.ppf(0.99), abs=3e-3)


@pytest.mark.parametrize("other", ["lognormal(mean=1, std=1)", {"p": 0.3, "q": 0.7}, stats.poisson(1.5)])
def test_a_correlation_with_an_input_of_few_values_is_the_one_asked_for(other):
    inputs = jnll.Uncertain({"a": [0, 1], "b": other}, correlation={("a", "b"): 0.5})
    x = inputs.at(np.random.default_rng(0).normal(size=(200_000, 2)) @ inputs.root.T)
    assert stats.spearmanr(x).statistic == pytest.approx(0.5, abs=0.01)


def test_a_correlation_that_ties_rule_out_is_refused():
    with pytest.raises(jnll.InputError, match=r"allow only -0\.866 to 0\.866"):
        jnll.Uncertain({"a": [0, 1], "b": "normal(0, 1)"}, correlation={("a", "b"): 0.9})
