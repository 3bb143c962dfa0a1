"""More runs for a model that has been fitted."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jnll
from benchmarks.cases import FORMULAS
from jnll.cli import main
from jnll.data.joining import joined, runs_like
from jnll.gp.noise import ConstantNoise
from jnll.numerics.loops import Loops
from tests.support import BRIEF, FORMATS, SMOOTH, Plane, error

RUNS = SMOOTH.sample(44)
VALUES = jnll.Samples(RUNS.x, RUNS.y)


@pytest.fixture(scope="module")
def model():
    return jnll.fit(VALUES[:36], method=BRIEF)


def started_afresh(model):
    return model.diagnostics.memory.rows == len(model.samples)


@pytest.mark.full_effort
def test_run_by_run_it_is_as_accurate_as_a_fit_for_a_fraction_of_the_steps(monkeypatch):
    problem, legs, ratios, work = FORMULAS["borehole"], [], [], []  # where fits of two seeds agree to about a tenth
    monkeypatch.setattr(Loops, "advance", lambda _, steps: legs.append(steps))
    for seed in range(3):
        runs = problem.sample(40, seed=seed)
        model = jnll.fit(runs.x[:32], runs.y[:32])
        for x, y in zip(runs.x[32:], runs.y[32:], strict=True):
            legs.clear()
            model = jnll.update(model, x, y)
            work.append(sum(legs))
        legs.clear()
        ratios.append(error(model, problem) / error(jnll.fit(runs.x, runs.y), problem))
        np.testing.assert_array_equal(model.samples.x, runs.x)
    assert np.median(ratios) < 1.5 and np.median(work) < 0.2 * sum(legs)


def test_a_loaded_model_carries_on_as_the_fitted_one_does_and_neither_changes(model, tmp_path):
    before = model.predict(RUNS.x)
    jnll.save(model, tmp_path / "model.jnll")
    own, loaded = (jnll.update(one, VALUES[36:38]) for one in (model, jnll.load(tmp_path / "model.jnll")))
    assert not started_afresh(own) and dict(own.diagnostics.settings)["effort"] == "quick"
    np.testing.assert_array_equal(own.predict(RUNS.x), loaded.predict(RUNS.x))
    np.testing.assert_array_equal(model.predict(RUNS.x), before)


def test_a_run_in_another_regime_starts_it_afresh_and_is_not_forgotten(model):
    x = np.array([0.99, 0.99, 0.99])
    with pytest.warns(jnll.JnllWarning, match="outliers"):
        updated = jnll.update(model, x, 9.0)
    assert started_afresh(updated) and updated.predict_interval(x)[1] > 8.9


def test_an_outlier_stays_one():
    spoilt = np.where(np.arange(44) == 5, 9, RUNS.y)
    with pytest.warns(jnll.JnllWarning, match="row 5 "):
        updated = jnll.update(jnll.fit(RUNS.x[:42], spoilt[:42]), RUNS.x[42:], spoilt[42:])
    assert not started_afresh(updated) and updated.diagnostics.suspects.tolist() == [5]
    assert error(updated, SMOOTH) < 0.05


def test_it_starts_afresh_once_the_runs_have_grown_by_half():
    assert started_afresh(jnll.update(jnll.fit(VALUES[:20]), VALUES[20:31]))


def test_chains_of_another_shape_are_not_carried_on(model):
    class Even(jnll.JointNLL):
        _noise = ConstantNoise

    assert error(jnll.update(model, VALUES[36], method=Even(effort="quick")), SMOOTH) < 0.05


def test_the_chains_in_a_file_of_format_4_carry_on():
    old = jnll.load(FORMATS / "v4-chains.jnll")
    x = np.mean(old.bounds, axis=0)
    updated = jnll.update(old, x, old.predict(x))
    assert not started_afresh(updated) and updated.diagnostics.q2 > 0.99


def test_with_gradients_and_several_outputs():
    y, grad = np.column_stack([RUNS.y, 2 - RUNS.y]), np.stack([RUNS.grad, -RUNS.grad], axis=1)
    updated = jnll.update(jnll.fit(RUNS.x[:29], y[:29], grad[:29]), RUNS.x[29], y[29], grad[29])
    assert updated.samples.grad.shape == (30, 2, 3) and error(updated[0], SMOOTH) < 0.01
    assert not all(map(started_afresh, updated.fits))


def test_bounds_grow_with_the_runs_unless_they_were_given():
    method, far = jnll.ActiveSubspace(link="polynomial"), jnll.Samples([[1.5, -1.5, 0]], [0.5], [[1, 0, 0]])
    updated = jnll.update(jnll.fit(RUNS, method=method, bounds={"x2": (-1.2, 1.2)}), far)
    assert updated.bounds[1][0] == 1.5 and updated.bounds[0][1] == -1.2
    assert dict(updated.diagnostics.settings)["link"] == "polynomial"
    assert jnll.update(updated, far, bounds={"x3": (-3, 3)}).bounds[1].tolist() == [1.5, 1.2, 3]


@pytest.mark.parametrize(
    "name",
    ["v1-subspace-polynomial", "v2-category", "v3-floor", "v4-joint", pytest.param("v1-joint", marks=pytest.mark.slow)],
)
def test_files_of_every_format(name):
    old = jnll.load(FORMATS / f"{name}.jnll")
    x = old.space.inputs(np.full(len(old.names), 0.43))
    updated = jnll.update(old, x, old.predict(x), None if old.samples.grad is None else old.gradient(x))
    assert len(updated.samples) == len(old.samples) + 1 and updated.diagnostics.method == old.diagnostics.method
    assert (updated.names, updated.space.levels) == (old.names, old.space.levels)
    assert np.std(updated.predict(old.samples.x) - old.predict(old.samples.x)) < 0.1 * np.std(old.samples.y)


OLD = jnll.Samples(
    pd.DataFrame({"wall": [1.0, 2, 3], "metal": ["tin", "zinc", "tin"]}),
    pd.DataFrame({"sag": [1.0, 2, 3], "mass": [4.0, 5, 6]}),
    noise=[0.1, 0.2],
)


def test_columns_go_by_name_and_a_label_may_be_new():
    table = pd.DataFrame({"mass": [7.0], "metal": ["alu"], "sag": [8.0], "wall": [4.0]})
    for new in (
        runs_like(OLD, table, table, None, None),
        runs_like(OLD, table.iloc[0], table.iloc[0], None, None),
        runs_like(OLD, [4, "alu"], {"mass": 7, "sag": 8}, None, None),
        jnll.Samples(table[["metal", "wall"]], table[["mass", "sag"]]),
    ):
        both = joined(OLD, new)
        assert both.levels[1] == ("tin", "zinc", "alu") and both.x.tolist() == [[1, 0], [2, 1], [3, 0], [4, 2]]
        assert both.y[-1].tolist() == [8, 7] and both.noise[-1].tolist() == [0.1, 0.2]


def test_a_table_that_has_grown_adds_only_its_new_rows_and_its_failed_ones():
    both = joined(RUNS[:30], jnll.Samples(RUNS.x, RUNS.y, RUNS.grad, failed=[[0, 0, 0]]))
    np.testing.assert_array_equal(both.x, RUNS.x)
    assert both.failed.tolist() == [[0, 0, 0]]


def test_a_coded_row_means_the_same_after_a_new_label():
    x = np.column_stack([RUNS.x[:, 0].astype(object), ["steel", "ti"] * 18 + ["alu"] * 8])
    y = RUNS.x[:, 0] + np.array([0, 6] * 18 + [-3] * 8)
    model = jnll.fit(x[:36], y[:36])
    coded = np.array([[0.6, 0], [0.6, 1]])
    np.testing.assert_allclose(jnll.update(model, x[36:], y[36:]).predict(coded), [0.6, 6.6], atol=0.05)


def test_labels_that_are_numbers_stand_for_themselves_or_the_update_is_refused():
    old = jnll.Samples([[0, 2], [1, 4]], [1, 2], categories=[1])
    assert joined(old, runs_like(old, [2, 3], 5, None, None)).x[:, 1].tolist() == [2, 4, 3]
    with pytest.raises(jnll.InputError, match="could not stand for themselves"):
        joined(old, runs_like(old, [2, "none"], 5, None, None))


@pytest.mark.parametrize("seed", range(5))
def test_a_grown_table_of_curves_on_their_own_axes_has_each_run_once(seed):
    rng = np.random.default_rng(seed)
    x = rng.random((21, 2))
    axes = [np.sort(np.append([0, 2], 2 * rng.random(rng.integers(20, 60)))) for _ in x]
    curves = [np.exp(-a * t) * np.cos(8 * b * t) + (t > 1 + a / 2) for (a, b), t in zip(x, axes, strict=True)]
    old, new = (jnll.Samples(x[:k], {"v": jnll.Curves(axes[:k], curves[:k]), "mass": x[:k, 0]}) for k in (20, 21))
    with warnings.catch_warnings(action="error"):
        assert sorted(joined(old, new).x.tolist()) == sorted(x.tolist())


def test_a_grown_table_may_have_lost_digits_or_gradients_or_gained_some():
    saved = np.vectorize(lambda number: float(f"{number:.15g}"))
    shuffled = RUNS[np.random.default_rng(0).permutation(44)]
    both = joined(RUNS[:30], jnll.Samples(saved(shuffled.x), saved(shuffled.y)))
    assert len(both) == 44 and np.array_equal(both.grad[:30], RUNS.grad[:30])
    np.testing.assert_array_equal(joined(VALUES[:30], RUNS).grad, RUNS.grad)


def test_a_grown_table_of_noisy_counts_keeps_its_repeats_once():
    counts = jnll.Samples(np.repeat(RUNS.x[:11], 4, axis=0), np.random.default_rng(0).poisson(1, 44))
    assert len(joined(counts[:40], counts)) == 44 and len(joined(counts, counts[0])) == 45


def test_a_grown_table_corrects_a_run_and_a_lone_run_is_a_repeat():
    corrected = jnll.Samples(RUNS.x, np.where(np.arange(44) == 5, 9, RUNS.y))
    with pytest.warns(jnll.JnllWarning, match="corrected by row 5 "):
        both = joined(VALUES[:30], corrected)
    assert sorted(both.y) == sorted(corrected.y)
    with pytest.warns(jnll.JnllWarning, match="same inputs as row 0 .* repeats"):
        assert len(joined(VALUES, corrected[5])) == 45


@pytest.mark.parametrize("command", [["update", "m.jnll"], ["fit", "--effort", "quick"]])
def test_ctrl_c_leaves_a_saved_model_as_it_is(model, command, tmp_path, monkeypatch):
    def interrupt(self, steps):
        self.stopped = True

    monkeypatch.chdir(tmp_path)
    jnll.save(model, "m.jnll")
    before = Path("m.jnll").read_bytes()
    np.savetxt("runs.csv", np.column_stack([RUNS.x, RUNS.y]), delimiter=",", header="x1,x2,x3,y", comments="")
    monkeypatch.setattr(Loops, "advance", interrupt)
    with pytest.raises(SystemExit) as ending:
        main([*command, "runs.csv", "-o", "m.jnll"])
    assert ending.value.code == 130 and Path("m.jnll").read_bytes() == before
    assert len(jnll.load("m-interrupted.jnll").samples) == 44


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda model: jnll.update(RUNS, model), "takes one model"),
        (lambda model: jnll.update(model, RUNS.x), "y is missing"),
        (lambda model: jnll.update(model, RUNS, RUNS.y), "hold y"),
        (lambda model: jnll.update(model, jnll.Samples(RUNS.x[:, :2], RUNS.y)), "2 inputs, and the model has 3"),
        (lambda model: jnll.update(model, [0, 0, np.nan], 1), "NaN"),
        (lambda _: jnll.update(jnll.fit(RUNS, method=Plane()), RUNS), "your own method Plane"),
        (lambda _: jnll.update(jnll.fit(RUNS, method=jnll.ActiveSubspace(link=jnll.links.Local())), RUNS), "its link"),
        (lambda _: jnll.update(jnll.load(FORMATS / "v2-cheap.jnll"), [1, 1], 1), "cheap runs"),
        (lambda _: joined(jnll.Samples(RUNS.x, RUNS.y, noise=abs(RUNS.y)), RUNS), "standard error"),
    ],
)
def test_bad_updates(model, ask, cause):
    with pytest.raises(jnll.InputError, match=cause):
        ask(model)
