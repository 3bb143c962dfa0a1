"""First runs, limits, and runs that seek the best design."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from scipy.spatial.distance import cdist, pdist

import jnll
from jnll.data.space import Space
from jnll.expressions.limits import parse_limits
from jnll.expressions.tree import Vocabulary
from jnll.studies.acquisition.improvement import log_standard_improvement
from jnll.studies.best_run import best_runs
from jnll.studies.domain import Goal
from jnll.studies.local_search import descended
from jnll.studies.region import Region
from jnll.studies.specification import Specification
from tests.support import BRIEF, PEAK

BOX = {"x1": (-1, 1), "x2": (-1, 1), "x3": (-1, 1)}


def outputs(x):
    return np.column_stack([x[:, 0] + x[:, 1] + 0.5 * x[:, 2], np.sum(x**2, axis=1)])


@pytest.fixture(scope="module")
def ball():
    x = jnll.design(BOX, 30)
    return jnll.fit(x, outputs(x), method=BRIEF, targets=["cost", "size"], bounds=BOX)


@settings(max_examples=10)
@given(st.integers(1, 40), st.integers(0, 1000))
def test_first_runs_have_one_in_each_slice(count, seed):
    x = jnll.design({"a": (2, 6), "b": (1e-3, 10, "log")}, count, seed)
    slices = np.column_stack([(x[:, 0] - 2) / 4, (np.log10(x[:, 1]) + 3) / 4]) * count
    np.testing.assert_array_equal(np.sort(slices.astype(int), axis=0).T, [np.arange(count)] * 2)


def test_first_runs_of_every_kind_go_back_into_a_fit():
    bounds = {"wall": (2, 6), "plies": range(2, 7), "rate": (0.1, 100, "log"), "material": ["steel", "=alu"]}
    x = jnll.design(bounds, 30)
    assert np.unique(x[:, 1], return_counts=True)[1].tolist() == [6] * 5 and list(x[:, 3]).count("=alu") == 15
    y = x[:, 0] * x[:, 1] + np.log(x[:, 2].astype(float)) + (x[:, 3] == "steel")
    best = jnll.maximize(jnll.fit(x, y.astype(float), names=list(bounds), bounds=bounds))
    assert best.x.tolist() == pytest.approx([6, 6, 100, "steel"]) and best.value == pytest.approx(41.6, abs=0.2)


def test_first_runs_keep_limits_and_fill_what_is_left():
    x = jnll.design({"a": (0, 1), "b": (0, 1)}, 200, subject_to="a + b <= 1")
    assert x.sum(axis=1).max() <= 1 and stats.kstest(x[:, 0], stats.beta(1, 2).cdf).statistic < 0.04
    names = list("abcdefghij")
    x = jnll.design(dict.fromkeys(names, (0, 1)), 50, subject_to=" + ".join(names) + " <= 1")  # 1 / 10! of the box
    assert x.sum(axis=1).max() <= 1 and pdist(x).min() > 0.05 and abs(x.mean() - 1 / 11) < 0.01


@pytest.mark.parametrize(
    ("bounds", "limits", "cause"),
    [
        ({"a": (2, 1)}, None, "in order"),
        ({"a": (0, 1, "log")}, None, "must be positive"),
        ({"a": 3}, None, "must be .low, high"),
        ([(0, 1)], None, "must map names"),
        ({"a": range(3), "b": ["u", "v"]}, None, "Only 6 different"),
        ({"a": (0, 1), "b": (0, 1)}, ["a >= 0.8", "b <= 0.9", "a + b <= 0.5"], "meets 'a >= 0.8' together with 'a . b"),
    ],
)
def test_impossible_first_runs(bounds, limits, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.design(bounds, subject_to=limits)


@pytest.mark.parametrize(
    ("text", "slacks"),
    [
        ("a + 2 * wall-t <= 1e1", [3]),
        ("TIP SAG >= a ^ 2 - sqrt(4)", [6]),
        ("0 < Tip sag [mm] / a ≤ 4", [5, -1]),
        ("-a <= abs(a - wall-t)", [3]),
    ],
)
def test_limits_are_arithmetic_on_names_as_typed(text, slacks):
    limits = parse_limits(text, Vocabulary(("a", "wall-t"), ("Tip sag [mm]",)))
    assert [one.slack(np.array([[1.0, 3]]), {"Tip sag [mm]": np.array([5.0])})[0] for one in limits] == slacks


@pytest.mark.parametrize(
    "text", ["open('made', 'w') < 1", "a.real < 1", "a != 1", "a", "b < 1", "[a for a in a] < 1", ""]
)
def test_a_limit_is_never_run(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(jnll.InputError, match="The constraint"):
        parse_limits(text, Vocabulary(("a",)))
    assert not list(tmp_path.iterdir())


def test_the_optimum_under_limits_matches_scipy_on_the_true_functions(ball):
    limits = [{"type": "ineq", "fun": lambda x: [0.8 - x @ x, x[0] - x[1] - 0.2]}]
    true = optimize.minimize(lambda x: outputs(x[None])[0, 0], np.zeros(3), constraints=limits)
    for on_inputs in ("x1 - x2 >= 0.2", lambda x: 0.2 + jnp.diff(x)[0]):
        found = jnll.minimize(ball, target="cost", subject_to=["size <= 0.8", on_inputs])
        np.testing.assert_allclose(found.x, true.x, atol=0.01)
    with pytest.raises(jnll.InputError, match=r"By the model, no design within the bounds meets 'size <= -1'\."):
        jnll.minimize(ball, target="cost", subject_to=["x1 <= 0.5", "size <= -1"])


def test_strict_limits_on_whole_inputs_are_strict():
    bounds = {"plies": range(1, 7), "wall": (0, 1)}
    x = jnll.design(bounds, 24)
    model = jnll.fit(x, x[:, 0] + x[:, 1] ** 2, names=list(bounds), bounds=bounds)
    limits = {"plies < 4": 3, "plies <= 4": 4, "4 > plies": 3, "0.7 * plies < 2.1": 2, "0.1 * plies <= 0.3": 3}
    for limit, most in limits.items():
        assert jnll.maximize(model, subject_to=limit).x[0] == most == jnll.design(bounds, subject_to=limit)[:, 0].max()
    assert jnll.suggest(model, 3, maximize=True, subject_to="plies < 4")[:, 0].max() == 3


def test_a_moved_limit_compiles_nothing(ball, caplog):
    jnll.minimize(ball, target="cost", subject_to="size <= 0.8")
    with jax.log_compiles():
        found = jnll.minimize(ball, target="cost", subject_to="size <= 0.5")
    assert found.value == pytest.approx(-1.5 * 0.5**0.5, abs=0.01) and "Compiling" not in caplog.text


@pytest.mark.parametrize("seed", range(4))
def test_a_search_does_not_chase_the_rounding_of_a_limit(seed):
    calls = []

    def cost(x):
        calls.append(x)
        return x.sum(), np.ones(3)

    class RoundedBall:
        def mean(self, x):
            return np.sum(x**2, axis=-1) + 5e-9 * np.cos(1e12 * x[..., 0])

        def mean_and_gradient(self, x):
            return self.mean(x), 2 * x

    space = Space.box(-np.ones(3), np.ones(3), np.zeros(3, bool))
    region = Region(
        space, tuple(parse_limits("size <= 0.75", Vocabulary(tuple(BOX), ("size",)))), {"size": RoundedBall()}
    )
    end = descended(cost, region, np.random.default_rng(seed).uniform(-0.5, 0.5, 3), held=np.zeros(3, bool))
    np.testing.assert_allclose(end, -0.5, atol=1e-3)
    assert end @ end <= 0.75 and len(calls) < 40


def test_the_best_run_is_feasible_by_its_own_outputs_and_within_the_bounds(ball):
    x, (cost, size) = ball.samples.x, ball.samples.y.T
    region = Specification.of(ball, subject_to="size <= 0.8").region
    assert best_runs(ball, [Goal(ball["cost"], -1)], region) == np.where(size <= 0.8, cost, np.inf).argmin()
    narrower = ball.replace(space=ball.space.replace(lower=np.zeros(3)))
    inside = np.where(x.min(axis=1) >= 0, cost, np.inf).argmin()
    assert best_runs(narrower, [Goal(narrower["cost"], -1)], Region.of(narrower)) == inside != cost.argmin()


def test_the_expected_improvement_is_the_integral():
    z = np.array([-30, -3, 0, 0.5, 6.0])
    exact = [
        integrate.quad(lambda gain, mean=mean: gain * stats.norm.pdf(gain - mean), 0, 20, epsabs=0)[0] for mean in z
    ]
    np.testing.assert_allclose(log_standard_improvement(z), np.log(exact), rtol=1e-7)


def test_a_batch_seeks_the_best_design_and_leaves_pending_runs(ball):
    aim = {"minimize": "cost", "subject_to": "size <= 0.8"}
    x = jnll.suggest(ball, 3, **aim)
    np.testing.assert_allclose(outputs(x)[0], [-1.5 * 0.8**0.5, 0.8], atol=0.02)
    assert pdist(x).min() > 1e-4 and cdist(jnll.suggest(ball, 3, pending=x, **aim), x).min() > 1e-5
    x = jnll.suggest(ball, 2)
    assert cdist(jnll.suggest(ball, 2, pending=x), x).min() > 0.2


def test_with_no_feasible_run_it_seeks_one(ball):
    assert ball.samples.y[:, 1].min() > 0.01
    assert outputs(jnll.suggest(ball, 1, maximize="cost", subject_to="size <= 0.01"))[0, 1] < 0.011


def test_it_keeps_away_from_failed_runs():
    runs = PEAK.sample(45)
    crashes = runs.x[:, 0] > 0
    model = jnll.fit(jnll.Samples(runs.x[~crashes], runs.y[~crashes], failed=runs.x[crashes]), bounds=(-1, 1))
    blind = jnll.fit(runs.x[~crashes], runs.y[~crashes], bounds=(-1, 1))
    assert np.mean(jnll.suggest(blind, 8)[:, 0] > 0.2) > 0.5 and jnll.suggest(model, 8)[:, 0].max() < 0.2
    assert jnll.suggest(model, 4, maximize=True)[:, 0].max() < 0.1 > jnll.maximize(model).x[0]


@pytest.mark.slow
def test_among_many_inputs_only_a_sure_model_goes_far_from_the_runs():
    box = {f"x{j}": (0, 1) for j in range(12)}
    x = jnll.design(box, 30)
    rough = jnll.fit(x, np.sin(7 * x).sum(axis=1), bounds=(0, 1))
    assert cdist(jnll.suggest(rough, 3, minimize=True), x).min(axis=1).max() < 0.71
    sure = jnll.fit(x, x.sum(axis=1), bounds=(0, 1))
    assert jnll.suggest(sure, 1, minimize=True).max() < 0.01 and np.linalg.norm(x, axis=1).min() > 1
