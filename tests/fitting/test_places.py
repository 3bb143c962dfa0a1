"""Curves and plain fields get what numbers have: bad runs are named, and bands widen where runs are missing."""

from functools import cache

import numpy as np
import pytest

import jnll
from benchmarks import waveforms
from jnll.report.summary import in_words
from tests.support import BRIEF

pytestmark = [pytest.mark.full_effort, pytest.mark.filterwarnings("ignore::jnll.JnllWarning")]
TIMES = np.linspace(0, 2, 81)
BOX = {"rate": (1, 3), "w": (4, 8), "load": (10, 20)}
RUNS, NEW = np.array(jnll.design(BOX, 40)), np.random.default_rng(0).uniform(*np.transpose([*BOX.values()]), (200, 3))


def response(x, times=TIMES):
    rate, w, load = x.T[..., None]
    return load * (1 - np.exp(-rate * times) * np.cos(w * times))


def percent(model, true=None, x=NEW):
    true = response(x) if true is None else true
    return 100 * np.sqrt(np.mean((model.predict(x) - true) ** 2) / true.var(axis=0).mean())


def is_covered(model, true, x=NEW):
    lower, upper = model.predict_interval(x)
    return (lower <= true) & (true <= upper)


def fit(y, x=RUNS, **settings):
    return jnll.fit(x, jnll.Curves(TIMES, y), **settings)


@cache
def clean():
    return fit(response(RUNS))


def test_clean_runs_are_all_trusted():
    assert percent(clean()) < 1.3 and not len(clean().diagnostics.suspects)
    assert 0.8 <= is_covered(clean(), response(NEW)).mean() <= 0.98


FAULTS = {
    "ends in zeros": lambda y: y[7] * (np.arange(81) < 50),
    "all zero": lambda y: 0 * y[7],
    "another run's": lambda y: y[8],
}


@pytest.mark.parametrize(
    "fault", ["another run's", *(pytest.param(one, marks=pytest.mark.slow) for one in [*FAULTS][:2])]
)
def test_a_bad_run_is_named_and_costs_little(fault):
    y = response(RUNS)
    y[7] = FAULTS[fault](y)
    model = fit(y)
    assert model.diagnostics.suspects.tolist() == [7] and percent(model) < 1.5 * percent(clean())


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_so_are_several_in_other_designs(seed):
    x = np.array(jnll.design(BOX, 40, seed=seed))
    y = response(x)
    y[3], y[11, 50:], y[20] = 0, 0, 1.5 * y[20]
    model = fit(y, x, seed=seed)
    assert model.diagnostics.suspects.tolist() == [3, 11, 20] and percent(model) < 3


@pytest.mark.slow
def test_so_does_one_whose_axis_is_in_another_unit():
    axes = [TIMES * (1000 if row == 7 else 1) for row in range(40)]
    model = jnll.fit(RUNS, jnll.Curves(axes, list(response(RUNS))))
    assert model.diagnostics.suspects.tolist() == [7] and model.axis[-1] == pytest.approx(2, rel=0.05)
    assert percent(model, response(NEW, model.axis)) < 1.5 * percent(clean())


def test_the_band_widens_where_runs_stop_early():
    model = fit(np.where((RUNS[:, 2:] > 17) & (np.arange(81) >= 30), np.nan, response(RUNS)))
    assert is_covered(model, response(NEW))[NEW[:, 2] > 17, 30:].mean() >= 0.8
    assert "12 runs" in " ".join(in_words(model).values())


@pytest.mark.parametrize("stated", [None, pytest.param(0.3, marks=pytest.mark.slow)])
def test_the_band_holds_noisy_runs(stated):
    rng = np.random.default_rng(0)
    model = fit(response(RUNS) + 0.3 * rng.normal(size=(40, 81)), noise=stated)
    assert 0.85 <= is_covered(model, response(NEW) + 0.3 * rng.normal(size=(200, 81))).mean() <= 0.95
    assert np.median(model.noise(NEW)) == pytest.approx(0.3, rel=0.15)


def test_an_update_carries_on_and_learns_the_new_runs():
    updated = jnll.update(clean(), NEW[:6], jnll.Curves(TIMES, response(NEW[:6])))
    assert updated.diagnostics.memory.rows == 40 and len(updated.samples) == 46
    assert percent(updated, x=NEW[:6]) < percent(clean(), x=NEW[:6]) / 2 and percent(updated) < 1.1 * percent(clean())


@pytest.mark.slow
def test_cheap_runs_help():
    cheap = jnll.Samples(RUNS, jnll.Curves(TIMES, 0.9 * response(RUNS) + TIMES))
    few = np.array(jnll.design(BOX, 10, seed=1))
    assert percent(fit(response(few), few, cheap=cheap)) < percent(fit(response(few), few)) / 3


def test_validation_rows_give_the_error():
    validation = jnll.Samples(NEW[:30], jnll.Curves(TIMES, response(NEW[:30])))
    model = fit(response(RUNS[:20]), RUNS[:20], validation=validation, method=BRIEF)
    measured = np.sqrt(np.mean((model.predict(NEW[:30]) - validation.y) ** 2))
    assert model.diagnostics.rms_error == pytest.approx(measured, rel=1e-4)


def blob(x):
    u, v = (one.ravel() for one in np.meshgrid(*[np.linspace(0, 1, 20)] * 2))
    return np.exp(-((u - x[:, :1]) ** 2 + (v - x[:, 1:]) ** 2) / 0.03)


@pytest.mark.parametrize(("rows", "of_rbf"), [(60, 1.5), pytest.param(150, 0.4, marks=pytest.mark.slow)])
def test_a_moving_blob_as_plain_outputs(rows, of_rbf):
    """SciPy's quintic radial basis functions set the mark."""
    x = np.array(jnll.design(dict.fromkeys("ab", (0.2, 0.8)), rows))
    new = np.random.default_rng(0).uniform(0.2, 0.8, (100, 2))
    model, true = jnll.fit(x, blob(x)), blob(new)
    assert percent(model, true, new) < of_rbf
    assert is_covered(model, true, new)[np.arange(100), true.argmax(axis=1)].mean() >= 0.75


def test_places_that_hardly_vary_hardly_count():
    """A shock moves over the grid, and far ahead of it the pressure is 1 but for rounding."""
    u, v = (one.ravel() for one in np.meshgrid(np.linspace(0, 1, 35), np.linspace(0, 1, 25)))

    def pressure(x):
        jump, slope, foot = x.T[..., None]
        return 1 + jump * (1 + np.tanh((u - foot - slope * v) / 0.015)) / 2

    lower, upper = [1, 1, 0.1], [3, 2, 0.4]
    x, new = (np.random.default_rng(seed).uniform(lower, upper, (60, 3)) for seed in range(2))
    model = jnll.fit(x, pressure(x))
    assert percent(model, pressure(new), new) < 35
    assert 0.8 <= is_covered(model, pressure(new), new)[:, pressure(new).std(axis=0) > 0.01].mean() <= 0.98


def test_a_curve_may_have_only_constants_beside_it():
    outputs = {"v": jnll.Curves(TIMES, response(RUNS[:12])), "mass": np.full(12, 3.0)}
    assert jnll.fit(RUNS[:12], outputs, method=BRIEF).predict(NEW[0])["mass"] == 3


def test_an_update_knows_an_outlier_from_runs_with_the_same_total():
    def histogram(x):
        counts = np.round(1000 * np.exp(-x[:, :1] * np.linspace(0, 1, 70)) * (1 + x[:, 1:2] / 8))
        return np.column_stack([counts, 10**5 - counts.sum(axis=1)])

    y = histogram(RUNS)
    y[7] = y[7, ::-1]
    updated = jnll.update(jnll.fit(RUNS, y, method=BRIEF), NEW[:2], histogram(NEW[:2]))
    assert updated.diagnostics.suspects.tolist() == [7] and updated.diagnostics.memory.rows == 40


def test_a_curve_past_a_limit_is_refused():
    x = np.random.default_rng(0).random((6, 3000))
    with pytest.raises(jnll.InputError, match="3,000 inputs, past"):
        fit(response(RUNS[:6]), x)


@pytest.mark.slow
def test_a_shocks_peak_is_read_off_the_curve():
    runs, new = waveforms.split("shock", 1)
    model, direct = jnll.fit(runs, seed=1), jnll.fit(runs.x, runs.y.max(axis=1))
    own, alone = (np.std(one.predict(new.x) - new.y.max(axis=1)) for one in (model[f"max({model.targets[0]})"], direct))
    assert own < alone / 2
