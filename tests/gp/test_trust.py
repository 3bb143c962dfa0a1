"""Bad runs, thin designs and noise, mostly on the small files in cases/."""

import warnings
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

import jnll
from benchmarks.cases import split
from benchmarks.common import percent_miss
from benchmarks.hard_cases import hard_split
from jnll.gp.outliers import outlying_gradients
from jnll.report.summary import in_words
from tests.support import CASES, SMOOTH, error, sag

pytestmark = pytest.mark.full_effort
LOWER, UPPER = np.array([2, 20, 0.5, 300]), np.array([6, 60, 1.5, 400])


@cache
def fitted(name, target=None, seed=0):
    target = target or (CASES / name).read_text().replace(",", " ").splitlines()[0].split()[-1]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jnll.JnllWarning)
        return jnll.fit(jnll.read_table(CASES / name, target=target), seed=seed)


def points(name):
    return np.loadtxt(CASES / name, delimiter=",", skiprows=1, ndmin=2)


def within(model):
    return np.random.default_rng(0).uniform(*model.bounds, (1000, len(model.names)))


def coverage(model, truth):
    lower, upper = model.predict_interval(x := within(model))
    return np.mean((lower < truth(x)) & (truth(x) < upper))


def said(model):
    return " ".join(model.diagnostics.warnings)


def test_the_clean_table_is_covered_and_trusted():
    models = [fitted("baseline_clean.csv", seed=seed) for seed in range(3)]
    assert 0.8 <= np.mean([coverage(model, sag) for model in models]) <= 0.98
    assert [model.diagnostics.warnings for model in models] == [()] * 3


@pytest.mark.parametrize(
    ("name", "target", "lines"),
    [
        ("one_diverged_run.csv", None, [14]),
        ("two_unconverged_runs.csv", None, [14, 32]),
        ("dakota_failed_runs_as_minus_one.dat", "response_fn_1", [2, 3, 8, 19, 31, 35]),
    ],
)
def test_bad_runs_are_named_and_as_good_as_absent(name, target, lines):
    model = fitted(name, target)
    assert (model.diagnostics.suspects + 2).tolist() == lines and len(model.samples) == 40
    assert ", ".join(map(str, lines)) in said(model) and str(lines[-1]) in in_words(model)["Discounted"]
    absent = jnll.fit(model.samples[np.delete(np.arange(40), model.diagnostics.suspects)])
    own, without = (
        jnll.metrics.relative_l2(sag(within(absent)), one.predict(within(absent))) for one in (model, absent)
    )
    assert own < max(2 * without, 1e-4) and model.diagnostics.q2 > 0.9999


@pytest.mark.parametrize("code", [1e30, -1e300, 9999, 0])
def test_failure_codes_and_their_copies(code):
    runs = fitted("baseline_clean.csv").samples[[*range(40), 7]]
    with pytest.warns(jnll.JnllWarning, match=r"rows 7, 20, 40 \(counting from 0\)"):
        model = jnll.fit(runs.x, np.where(np.isin(range(41), [7, 20, 40]), code, runs.y))
    assert jnll.metrics.relative_l2(sag(within(model)), model.predict(within(model))) < 1e-3


def test_every_run_can_be_trusted():
    model = jnll.fit(fitted("two_unconverged_runs.csv").samples, method=jnll.JointNLL(robust=False))
    assert not len(model.diagnostics.suspects) and model.diagnostics.q2 < 0.99


@pytest.mark.parametrize("factor", [1e12, pytest.param(30, marks=pytest.mark.slow), -1])
def test_a_wild_gradient_costs_only_itself(factor):
    runs = SMOOTH.sample(30)
    with pytest.warns(jnll.JnllWarning, match="Discounted the gradient.*row 4"):
        model = jnll.fit(runs.x, runs.y, runs.grad * np.where(np.arange(30) == 4, factor, 1)[:, None])
    assert model.diagnostics.suspects.tolist() == [4] and 4 in model.diagnostics.held_out_rows
    assert error(model, SMOOTH) < 1e-3


@pytest.mark.filterwarnings("ignore:Discounted the gradient")
@pytest.mark.parametrize("seed", range(1, 4))
def test_the_neighbours_of_a_wrong_gradient_keep_theirs(seed):
    runs = SMOOTH.sample(30, seed=seed)
    model = jnll.fit(runs.x, runs.y, runs.grad * np.where(np.arange(30) == 4, -1, 1)[:, None], seed=seed)
    assert model.diagnostics.suspects.tolist() == [4]


@pytest.mark.filterwarnings("ignore::jnll.JnllWarning")
@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 2))])
def test_wrong_gradients_are_found_in_a_corner_too(seed):
    train, test = hard_split("flipped_gradient", seed)
    model = jnll.fit(train, seed=seed)
    assert {0, 1} <= set(model.diagnostics.suspects) and percent_miss(model.predict(test.x) - test.y, test) < 0.01


def test_a_gradient_is_not_blamed_where_the_value_is_missed_as_badly():
    rng = np.random.default_rng(0)
    predicted = rng.normal(size=(40, 3))
    values = predicted + 0.01 * rng.normal(size=(40, 3)) + 5 * (np.arange(40) < 2)[:, None]
    gradients = SimpleNamespace(values=values, is_known=np.ones((40, 3)))
    value_errors = np.where(np.arange(40) == 0, 1.0, 0.01 * rng.random(40))
    assert np.flatnonzero(outlying_gradients(gradients, predicted, value_errors, np.full(40, 0.3))).tolist() == [1]


@pytest.mark.slow
def test_the_steepest_runs_of_a_real_table_keep_their_gradients(data):
    """Plain networks miss by 5.75 %."""
    train, test = split("airfoil_drag:0", 500, 0)
    model = jnll.fit(train)
    assert not set(np.argsort(train.y)[-10:]) & set(model.diagnostics.suspects)
    assert percent_miss(model.predict(test.x) - test.y, test) < 1.5 * 5.75


def test_a_true_peak_is_no_bad_run():
    x = np.random.default_rng(0).random((40, 4))
    for y in (np.exp(12 * x[:, 0] * x[:, 1]), 1 / (0.01 + np.sum((x[:, :2] - 0.5) ** 2, axis=1))):
        assert not len(jnll.fit(x, y).diagnostics.suspects)


@pytest.mark.slow
def test_three_moved_runs_of_a_real_table(data):
    train, test = split("heart_ionic:1", 80, 0)
    moved = jnll.fit(train.x, train.y + 3 * train.y.std() * np.isin(range(80), [5, 30, 61]))
    own, clean = (np.std(model.predict(test.x) - test.y) for model in (moved, jnll.fit(train)))
    assert moved.diagnostics.suspects.tolist() == [5, 30, 61] and own <= 1.3 * clean


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_falls_back_on_the_mean(seed):
    rng = np.random.default_rng(seed)
    x, y = rng.random((40, 4)), rng.normal(size=40)
    with pytest.warns(jnll.JnllWarning, match="learned nothing"):
        model = jnll.fit(x, y, seed=seed)
    assert np.std(model.predict(within(model))) < 0.3 and model.diagnostics.q2 < 0.2


def test_held_out_predictions_do_not_know_their_run():
    rng = np.random.default_rng(0)
    x, noise = rng.random((40, 4)), 0.1 * rng.normal(size=40)
    found = jnll.fit(x, x.sum(axis=1) + noise).diagnostics
    true, predicted = found.held_out.T
    assert (
        abs(np.corrcoef(predicted - x.sum(axis=1), noise)[0, 1]) < 0.4 and np.std(true - predicted) > 0.9 * noise.std()
    )
    np.testing.assert_allclose(found.q2, 1 - np.mean((true - predicted) ** 2) / true.var())


def test_a_small_change_on_a_large_offset_gets_no_flattering_headline():
    model = fitted("small_change_on_large_offset.csv")
    assert model.diagnostics.error < 1e-3 and "poor" in repr(model) and "poor" in model._repr_html_()
    assert list(in_words(model))[1] == "Fit" and in_words(model)["Fit"].startswith("poor")


def test_two_levels_cannot_show_curvature():
    model, centre = fitted("full_factorial_two_level_curved.csv"), points("factorial_centre_point.csv")
    lower, upper = model.predict_interval(centre)
    assert lower < 18.5625 < upper and "two levels of span, load, temp" in said(model)
    nearest = abs(jnll.suggest(model, 4) - centre).min(axis=0) / (UPPER - LOWER)
    assert np.all(nearest[1:] < 0.25)  # wall has five levels already
    assert np.diff(model.predict_interval(model.samples.x), axis=0).max() < 0.05 * (upper - lower)


def test_sweeps_cannot_show_interactions():
    steps = np.vstack([np.zeros(4), *(step * np.eye(4) for step in (-1, -0.5, 0.5, 1))])
    x = (LOWER + UPPER) / 2 + steps * (UPPER - LOWER) / 2
    with pytest.warns(jnll.JnllWarning, match="never varied together.*x1 with x2"):
        model = jnll.fit(x, sag(x))
    assert coverage(model, sag) > 0.8 and not len(model.diagnostics.suspects)
    assert np.all(np.sum(abs(jnll.suggest(model, 3) - x[0]) > 0.25 * (UPPER - LOWER), axis=1) >= 2)


def test_every_design_keeps_a_tie():
    model = fitted("mixture_sums_to_one.csv")
    assert "resin + filler + fibre + binder = 1." in said(model)
    best = jnll.maximize(model)
    designs = [
        best.x,
        jnll.minimize(model).x,
        jnll.suggest(model, 5, fixed={"resin": 0.2}),
        jnll.sample_level_set(model, 35, 5),
    ]
    np.testing.assert_allclose(np.vstack(designs).sum(axis=1), 1, atol=1e-9)
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 200_000)
    shares = shares[np.all((model.bounds[0] <= shares) & (shares <= model.bounds[1]), axis=1)]
    assert 0 <= best.value - np.max(shares @ [30, 12, 55, 20] + 60 * shares[:, 0] * shares[:, 2]) < 1.5
    assert jnll.importance(model).argmax() == 2
    with pytest.raises(jnll.InputError, match="ties"):
        jnll.minimize(model, fixed=dict(zip(model.names[:3], model.bounds[1], strict=False)))


def test_points_off_a_tie_get_a_warning_and_a_wide_interval():
    model = fitted("mixture_sums_to_one.csv")
    with pytest.warns(jnll.JnllWarning, match="1 of 2 rows .*break resin"):
        on, off = np.diff(model.predict_interval(points("mixture_off_simplex_points.csv")), axis=0)[0]
    assert on < 0.1 and off > model.samples.y.std()


def test_moving_a_constant_input_moves_only_the_interval():
    model, x = fitted("integer_and_constant_inputs.csv"), points("constant_input_moved_points.csv")
    with pytest.warns(jnll.JnllWarning, match="outside the model's bounds, in temp"):
        (same, moved), (narrow, wide) = model.predict(x), np.diff(model.predict_interval(x), axis=0)[0]
    assert (
        same == pytest.approx(moved, rel=1e-9)
        and wide > 1 > 20 * narrow
        and "Constant in every run: temp" in said(model)
    )


def test_an_optimisers_history():
    def cost(x):
        return sag(x) + 0.6 * x[:, 0] ** 2 + 400 / x[:, 1] + 6 / x[:, 2] + ((x[:, 3] - 340) / 30) ** 2

    model = fitted("dakota_pattern_search_history.dat")
    assert coverage(model, cost) >= 0.8 and "cluster" in said(model) and "only near the runs" in in_words(model)["Fit"]
    assert model.diagnostics.error > jnll.metrics.relative_l2(cost(within(model)), model.predict(within(model))) / 4


def test_far_outside_there_is_a_warning_and_the_interval_holds():
    model, x = fitted("baseline_clean.csv"), points("far_outside_points.csv")
    for answer in (model.predict, model.predict_interval):
        with pytest.warns(jnll.JnllWarning, match="far outside"):
            found = answer(x)
    assert np.all((found[0] < sag(x)) & (sag(x) < found[1]))
