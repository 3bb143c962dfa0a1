import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import gmean

import jnll
from benchmarks import peers, scale
from benchmarks.cases import FORMULAS
from jnll.gp.schedule import SCHEDULES
from jnll.numerics.loops import Loops
from tests.support import BRIEF, PEAK, SMOOTH, cube, error

pytestmark = pytest.mark.full_effort
RUNS = SMOOTH.sample(30)
CLOSED = {
    "peak": PEAK,
    "pit": cube(lambda x: jnp.log1p(x @ x + x[0] * x[1])),
    "saddle": cube(lambda x: jnp.tanh(x[0] * x[1] + 0.3 * x[2] ** 2)),
}


@pytest.fixture(scope="module")
def closed():
    return {name: jnll.fit(problem.sample(30)) for name, problem in CLOSED.items()}


@pytest.fixture(scope="module")
def without_gradients():
    """The median of three, since one fit in a few finds a mode with a third of the error."""
    return np.median([error(jnll.fit(RUNS.x, RUNS.y, seed=seed), SMOOTH) for seed in range(3)])


def test_it_beats_gradient_enhanced_kriging(r0_model):
    unseen = jnll.problems.r0.sample(1000, seed=99, design="uniform")
    kriging = peers.prepared(peers.full_gek, r0_model.samples)
    assert error(r0_model, jnll.problems.r0) < 0.5 * jnll.metrics.relative_l2(unseen.y, kriging(unseen.x))


def test_intervals_and_estimates_are_honest():
    """The targets: 80 to 98 % covered over the seeds, and an estimate that is seldom off by 2 and never 4 too low."""
    problem = PEAK
    unseen, covered, ratios = problem.sample(1000, seed=99, design="uniform"), [], []
    for seed in range(6):  # one design's cover is uncertain by about 5 %
        model = jnll.fit(problem.sample(30, seed, "uniform"), seed=seed)
        intervals = (model.predict_interval(unseen.x, level) for level in (0.9, 0.3))
        covered.append([np.mean((lower < unseen.y) & (unseen.y < upper)) for lower, upper in intervals])
        ratios.append(max(model.diagnostics.error, 1e-4) / max(error(model, problem), 1e-4))
        assert model.diagnostics.warnings == ()
    wide, narrow = np.mean(covered, axis=0)
    assert 0.8 <= wide <= 0.98 and 0.15 < narrow < 0.55
    assert 0.5 <= np.median(ratios) <= 2 and min(ratios) > 0.25


@pytest.mark.parametrize("name", ["pit", "saddle"])
def test_intervals_hold_for_outputs_beyond_those_of_the_runs(closed, name):
    """Over three designs, since the points beyond one design's runs lie in a few corners, and err together."""
    unseen, covered = CLOSED[name].sample(4000, seed=99, design="uniform"), []
    for model in (closed[name], *(jnll.fit(CLOSED[name].sample(30, seed)) for seed in (1, 2))):
        beyond = unseen[unseen.y > model.samples.y.max()]
        lower, upper = model.predict_interval(beyond.x)
        covered.append(np.mean((lower < beyond.y) & (beyond.y < upper)))
    assert np.mean(covered) > 0.7


def test_intervals_widen_away_from_the_data():
    model = jnll.fit(RUNS, method=BRIEF)
    widths = [np.diff(model.predict_interval(scale * RUNS.x), axis=0).mean() for scale in (1, 1.5, 4)]
    assert widths[0] < widths[1] / 1.5 < widths[2] / 2


@pytest.mark.parametrize("name", CLOSED)
def test_closed_level_sets(closed, name):
    assert error(closed[name], CLOSED[name]) < 0.02


def test_without_gradients_it_keeps_up_with_a_gaussian_process():
    def ratio(problem):
        runs, unseen = problem.sample(30), problem.sample(1000, seed=99, design="uniform")
        process = peers.prepared(peers.gaussian_process, runs)
        return error(jnll.fit(runs.x, runs.y), problem) / jnll.metrics.relative_l2(unseen.y, process(unseen.x))

    assert gmean([ratio(problem) for problem in (SMOOTH, *CLOSED.values())]) < 1


def test_noise_in_values_and_gradients_is_told_apart():
    runs, rng = SMOOTH.sample(30), np.random.default_rng(0)
    noise = 0.1 * np.sqrt(np.mean(runs.grad**2)) * rng.normal(size=runs.grad.shape)
    in_gradients = jnll.fit(runs.x, runs.y, runs.grad + noise).diagnostics
    in_values = jnll.fit(runs.x, runs.y + 0.05 * rng.normal(size=30), runs.grad).diagnostics
    assert 0.07 < in_gradients.gradient_noise < 0.14 and in_gradients.value_noise < 0.005
    assert 0.035 < in_values.value_noise < 0.07 and in_values.gradient_noise < 0.01


@pytest.mark.filterwarnings("ignore:The gradients disagree")
def test_useless_gradients_do_no_harm(without_gradients):
    model = jnll.fit(RUNS.x, RUNS.y, np.random.default_rng(0).normal(size=(30, 3)))
    assert error(model, SMOOTH) < 2 * without_gradients and model.diagnostics.gradient_noise > 0.8


@pytest.mark.parametrize("unknown", [np.arange(30)[:, None] % 2 == 0, np.arange(3) == 1], ids=["rows", "input"])
def test_some_gradients_beat_none(unknown, without_gradients):
    assert error(jnll.fit(RUNS.x, RUNS.y, np.where(unknown, np.nan, RUNS.grad)), SMOOTH) < 0.7 * without_gradients


def test_inputs_and_outputs_over_decades():
    law = jnll.problems.Problem(lambda x: x[0] ** 0.8 / x[1] ** 0.5 * (1 + x[2]), [1e11, 1e-12, 0], [1e15, 1e-9, 1])
    unit = np.random.default_rng(0).random((530, 3))
    x = np.column_stack([1e11 * 1e4 ** unit[:, 0], 1e-12 * 1e3 ** unit[:, 1], unit[:, 2]])
    y, grad = law.evaluate(x)
    assert np.median(abs(jnll.fit(x[:30], y[:30], grad[:30]).predict(x[30:]) / y[30:] - 1)) < 0.01


def test_correlated_inputs():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (530, 1)) + 0.05 * rng.normal(size=(530, 3))
    y, grad = SMOOTH.evaluate(x)
    assert jnll.metrics.relative_l2(y[30:], jnll.fit(x[:30], y[:30], grad[:30]).predict(x[30:])) < 0.002


def test_it_warns_when_one_coordinate_will_not_do():
    with pytest.warns(jnll.JnllWarning, match="One coordinate does not describe"):
        jnll.fit(cube(lambda x: jnp.sin(9 * x).prod()).sample(30), method=BRIEF)


@pytest.mark.slow
def test_more_gradients_than_can_be_factorised():
    model = jnll.fit(SMOOTH.sample(1000))
    assert error(model, SMOOTH) < 1e-4 and model.diagnostics.error < 1e-4 and not len(model.diagnostics.suspects)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_many_runs_with_gradients_resolve_fine_detail(seed):
    problem = scale.problem(8)
    model = jnll.fit(problem.sample(280, seed=seed), seed=seed - 1)
    assert error(model, problem) < 0.003 and not len(model.diagnostics.suspects)


@pytest.mark.slow
def test_hundreds_of_exact_gradients_are_not_taken_for_noise():
    problem = FORMULAS["borehole"]
    few, many = (jnll.fit(problem.sample(rows)) for rows in (20, 280))
    assert error(many, problem) < error(few, problem) and many.diagnostics.gradient_noise < 1e-4


def test_a_few_more_rows_compile_nothing(caplog):
    jnll.fit(SMOOTH.sample(25), method=BRIEF).predict_interval(RUNS.x)
    more = SMOOTH.sample(29)
    with jax.log_compiles():
        jnll.fit(more, method=BRIEF).predict_interval(RUNS.x)
    assert "Compiling" not in caplog.text


def test_more_effort_is_more_steps_and_no_worse():
    steps = {effort: schedule.legs + schedule.fold_legs for effort, schedule in SCHEDULES.items()}
    assert 4 * steps["quick"] < steps["normal"] < steps["thorough"] / 3
    quick, thorough = (error(jnll.fit(RUNS, method=jnll.JointNLL(effort=one)), SMOOTH) for one in ("quick", "thorough"))
    assert thorough < quick < 0.005
    with pytest.raises(jnll.InputError, match="effort must be one of quick, normal, thorough"):
        jnll.JointNLL(effort="fast")


def test_another_link():
    model = jnll.fit(RUNS, method=jnll.JointNLL(link="spline", effort="quick"))
    assert error(model, SMOOTH) < 0.02 and model.diagnostics.error is None


def test_an_interrupted_fit_returns_what_it_has(monkeypatch):
    steps = itertools.count()
    monkeypatch.setattr(Loops, "advance", lambda loops, _: setattr(loops, "stopped", next(steps) > 12))
    with pytest.warns(jnll.JnllWarning, match="interrupted"):
        model = jnll.fit(RUNS)
    assert error(model, SMOOTH) < 0.01 and model.diagnostics.error is None
