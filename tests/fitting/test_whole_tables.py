"""Several outputs, fields, categories, whole and single inputs, and cheap runs."""

import io
import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import polars
import pytest

import jnll
from jnll.report.summary import in_words, summary
from tests.support import BRIEF, CASES, PEAK, QUICK, SMOOTH, central_differences, error, sag

RUNS, UNSEEN = SMOOTH.sample(30), SMOOTH.sample(128, seed=1).x
TIMES = np.linspace(0, 1, 100)


def share_missed(predicted, true):
    return np.sqrt(np.mean((predicted - true) ** 2, axis=0)) / true.std(axis=0)


def wave(x):
    return np.exp(-TIMES * (1.5 + x[:, :1])) * np.sin(4 * TIMES + 0.5 * x[:, 1:2]) + 0.1 * x[:, 2:] * TIMES


@pytest.fixture(scope="module")
def several():
    """One output has gaps and no gradients, and one is constant."""
    peak = np.where(np.arange(30) % 10 == 3, np.nan, PEAK.evaluate(RUNS.x)[0])
    grad = np.stack([RUNS.grad, np.nan * RUNS.grad, 0 * RUNS.grad], axis=1)
    return jnll.fit(
        RUNS.x,
        np.column_stack([RUNS.y, peak, np.full(30, 7.0)]),
        grad,
        method=BRIEF,
        targets=["smooth", "peak", "flat"],
    )


@pytest.fixture(scope="module")
def field():
    y = wave(RUNS.x)
    y[4, 10:20], y[:, 0] = np.nan, 2
    return jnll.fit(RUNS.x, y, method=BRIEF)


@pytest.fixture(scope="module")
def materials():
    return jnll.fit(
        jnll.read_table(CASES / "categorical_material.csv", target="sag", categories="material"), method=BRIEF
    )


def test_each_output_has_its_own_rows_and_level_sets(several):
    assert error(several["smooth"], SMOOTH) < 1e-3 and error(several["PEAK"], PEAK) < 0.05
    assert [len(several[j].samples) for j in range(3)] == [30, 27, 30] and several.diagnostics.q2.shape == (3,)
    np.testing.assert_array_equal(
        [several.predict(UNSEEN)[:, 2], *(end[:, 2] for end in several.predict_interval(UNSEEN))], 7
    )
    with pytest.raises(jnll.InputError, match="Which output"):
        jnll.minimize(several)


def test_the_table_of_several_outputs_gives_one_model():
    model = jnll.fit(jnll.read_table(CASES / "several_outputs.csv", target="mass,freq,sag"))
    x = np.random.default_rng(0).uniform(*model.bounds, (128, 4))
    assert model.targets == ("mass", "freq", "sag") and share_missed(model.predict(x)[:, 2], sag(x)) < 1e-3
    assert jnll.importance(model).shape == (3, 4) and jnll.suggest(model, 2).shape == (2, 4)


def test_a_field_goes_through_a_basis_that_its_intervals_allow_for(field):
    true, (lower, upper) = wave(UNSEEN)[:, 1:], field.predict_interval(UNSEEN)
    missed = share_missed(field.predict(UNSEEN)[:, 1:], true)
    assert len(field.fits) <= 12 and np.median(missed) < 0.03 and np.all(field.predict(UNSEEN)[:, 0] == 2)
    assert np.mean((lower[:, 1:] < true) & (true < upper[:, 1:])) >= 0.8
    assert np.median(np.sqrt(1 - field.diagnostics.q2[1:]) / missed) > 0.3


def test_a_fields_gradients_are_projected_too(field):
    model = jnll.fit(RUNS.x, wave(RUNS.x), central_differences(wave, RUNS.x), method=BRIEF)
    own, without = (np.median(share_missed(one.predict(UNSEEN)[:, 1:], wave(UNSEEN)[:, 1:])) for one in (model, field))
    assert own < 0.3 * without


@pytest.mark.parametrize("name", ["several", "field"])
def test_the_whole_agrees_with_each_output_and_survives_a_file(request, name, tmp_path):
    model, x = request.getfixturevalue(name), UNSEEN[:8]
    one = model[1]
    np.testing.assert_allclose(model.predict(x)[:, 1], one.link(one.transform(x)), rtol=1e-7)
    np.testing.assert_allclose(np.array(model.predict_interval(x))[..., 1], one.predict_interval(x), rtol=1e-6)
    np.testing.assert_allclose(model.gradient(x), central_differences(model.predict, x, 1e-4), atol=1e-3)
    np.testing.assert_allclose(jax.jit(model.predict)(jnp.asarray(x)), model.predict(x), atol=1e-4)
    assert model.predict(x[0]).shape == (len(model.targets),) and jnll.maximize(one).value >= one.predict(x).max()
    for part in (model, one):
        jnll.save(part, tmp_path / "model.jnll")
        for again in (jnll.load(tmp_path / "model.jnll"), pickle.loads(pickle.dumps(part))):
            np.testing.assert_array_equal(again.predict(x), part.predict(x))
    jnll.write_report(model, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert page.index("RMS error") < page.index("<h2>What if") and ("The field in" in page) == (name == "field")
    assert len(json.loads(json.dumps(summary(model), allow_nan=False))["outputs"]) == len(model.targets)


def test_the_papers_methods_fit_a_map_for_each_output():
    y, grad = (np.stack(pair, axis=1) for pair in zip(SMOOTH.evaluate(RUNS.x), PEAK.evaluate(RUNS.x), strict=True))
    model = jnll.fit(RUNS.x, y, grad, method=QUICK, validation=jnll.Samples(RUNS.x[:20], y[:20]))
    np.testing.assert_array_equal(model.predict(UNSEEN)[:, 0], jnll.fit(RUNS, method=QUICK).predict(UNSEEN))
    assert model.predict_interval(UNSEEN)[0].shape == (128, 2) and model.diagnostics.q2.shape == (2,)


def test_a_category_is_modelled(materials):
    x = np.random.default_rng(0).uniform(materials.bounds[0][:4], materials.bounds[1][:4], (120, 4))
    labels, factors = ["steel", "brass", "alu"] * 40, np.tile([1, 1.15, 1.3], 40)
    columns = dict(zip(materials.names, [*x.T, labels], strict=True))
    for points in (pandas.DataFrame(columns), polars.DataFrame(columns), list(zip(*columns.values(), strict=True))):
        assert jnll.metrics.relative_l2(factors * sag(x), materials.predict(points)) < 0.005
    with pytest.raises(jnll.InputError, match=r"no level 'wood'.*alu, brass, steel"):
        materials.predict([4, 40, 1, 350, "wood"])
    with pytest.warns(jnll.JnllWarning, match="--categories material"):
        jnll.read_table(CASES / "categorical_material.csv", target="sag")


def test_answers_give_labels_as_typed(materials, tmp_path):
    assert (jnll.minimize(materials).x[4], jnll.maximize(materials).x[4]) == ("steel", "alu")
    assert set(jnll.suggest(materials, 3, fixed={"material": "brass"})[:, 4]) == {"brass"}
    designs = jnll.sample_level_set(materials, 20, 30)
    np.testing.assert_allclose(materials.predict(designs), 20, rtol=1e-5)
    assert len(set(designs[:, 4])) == 3 and jnll.importance(materials).shape == (5,)
    jnll.save(materials, tmp_path / "model.jnll")
    np.testing.assert_array_equal(jnll.load(tmp_path / "model.jnll").predict(designs), materials.predict(designs))


def test_frames_and_tables_keep_their_labels():
    frame = pandas.DataFrame({"a": [0.5, 1, 2], "kind": ["b", "a", "b"], "gear": [8, 3, 5]})
    samples = jnll.Samples(frame, [1, 2, 3], categories="gear")
    assert samples.levels == ((), ("a", "b"), ("3", "5", "8")) and samples.x.tolist() == [
        [0.5, 1, 8],
        [1, 0, 3],
        [2, 1, 5],
    ]
    table = "a,alloy,y\n1.5,2024,1\n2.5,7075-T6,2\n3.5,007,3\n4.5,None,4\n"
    assert jnll.read_table(io.StringIO(table), categories="alloy").levels[1] == ("007", "2024", "7075-T6", "None")
    with pytest.raises(jnll.InputError, match="300 levels, past the limit"):
        jnll.Samples(pandas.DataFrame({"id": [f"run {i}" for i in range(300)]}), np.arange(300))
    with pytest.raises(jnll.InputError, match="30,000 outputs, past the limit"):
        jnll.Samples(RUNS.x, pandas.DataFrame(np.zeros((30, 30_000))).add_prefix("y"))


@pytest.mark.filterwarnings("ignore:Constant in every run")
def test_whole_inputs_stay_whole():
    model = jnll.fit(jnll.read_table(CASES / "integer_and_constant_inputs.csv", target="sag", integers="plies"))
    designs = np.vstack([jnll.suggest(model, 10), jnll.sample_level_set(model, 20, 10), jnll.minimize(model).x])
    assert set(designs[:, 0]) == {2, 3, 4, 5, 6} and designs[-1, 0] == 6
    with pytest.raises(jnll.InputError, match="not a whole number"):
        jnll.fit(RUNS, integers=0)


@pytest.mark.full_effort
def test_one_input_gives_a_curve(tmp_path):
    model, angles = jnll.fit(jnll.read_table(CASES / "single_input.csv", target="lift")), np.linspace(0, 9, 100)
    np.testing.assert_allclose(model.predict(angles[:, None]), np.sin(angles), atol=0.01)
    assert np.sin(jnll.maximize(model).x) > 0.999
    jnll.write_report(model, tmp_path / "page.html")
    assert "The curve" in (tmp_path / "page.html").read_text()


@pytest.mark.full_effort
def test_cheap_runs_help_as_far_as_they_deserve():
    dear, cheap = PEAK.sample(12, seed=2), PEAK.sample(32, seed=3)
    alone = error(jnll.fit(dear.x, dear.y), PEAK)
    helped = jnll.fit(dear.x, dear.y, cheap=jnll.Samples(cheap.x, 0.5 * cheap.y + 0.05 * cheap.x[:, 0] + 1))
    assert error(helped, PEAK) < 0.3 * alone and 1.8 < helped.diagnostics.cheap_weight < 2.2
    assert len(helped.diagnostics.held_out) == 12 and "cut the error" in in_words(helped)["Low-fidelity runs"]
    useless = jnll.fit(dear.x, dear.y, cheap=jnll.Samples(cheap.x, np.random.default_rng(0).normal(size=32)))
    assert error(useless, PEAK) < 1.3 * alone


def test_cheap_runs_show_the_curvature_between_two_levels_of_an_input():
    def rise(x):
        return np.exp(x[:, 0]) + np.sin(2 * x[:, 1]) + x[:, 2] ** 2

    two_levels = np.column_stack([np.tile([-1.0, 1], 5), UNSEEN[:10, 1:]])
    cheap = jnll.Samples(UNSEEN[:40], rise(UNSEEN[:40]))
    model = jnll.fit(two_levels, 2 * rise(two_levels) + two_levels[:, 1], cheap=cheap)
    assert model.diagnostics.cheap_weight == pytest.approx(2, rel=0.05)
    between = UNSEEN[40:] * [0.3, 1, 1]
    assert np.std(model.predict(between) - 2 * rise(between) - between[:, 1]) < 0.1
