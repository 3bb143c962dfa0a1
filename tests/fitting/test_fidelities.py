"""One process over several fidelities."""

import json

import jax
import numpy as np
import pytest

import jnll
from jnll.gp.fidelity import Scaled
from jnll.gp.kernels.base import Kernel
from jnll.gp.kernels.radial import Profile, Stationary
from jnll.report.summary import in_words
from tests.support import FORMATS, NORMAL

BOX = {"a": (0, 1), "b": (0, 1)}
NEW = np.random.default_rng(9).random((300, 2))


def coarse(x):
    return 2 + np.sin(11 * x[:, 0]) * np.cos(5 * x[:, 1])


def fine(x):
    return coarse(x) * (0.5 + 1.5 * x[:, 0] + 0.5 * x[:, 1])


def runs(function, count, seed=0):
    x = jnll.design(BOX, count, seed)
    return jnll.Samples(x, function(x), names=list(BOX))


def percent(model, function=fine):
    true = function(NEW)
    return 100 * np.sqrt(np.mean((model.predict(NEW) - true) ** 2) / np.mean(np.var(true, axis=0)))


@pytest.fixture(scope="module")
def model():
    return jnll.fit(runs(fine, 10), cheap=runs(coarse, 80, seed=1), bounds=(0, 1), method=NORMAL)


def test_a_scaled_kernels_derivatives_are_the_automatic_ones(float64):
    rng = np.random.default_rng(0)
    a, b, weights = rng.normal(size=(3, 6, 3))
    inner = Stationary(Profile(np.array(1.3), np.array(0.4)), np.array([0.7, 1.1, 0]))
    kernel = Scaled(inner, np.array([0, 0, 1.0]), np.array(0.8), np.array([0.3, -0.5, 0]), np.array(1.0))
    for name, arguments in {
        "value_value": (a, b),
        "diagonal": (a,),
        "gradient_value": (a, b, slice(2)),
        "gradient_gradient": (a, slice(2)),
    }.items():
        assert getattr(kernel, name)(*arguments) == pytest.approx(np.array(getattr(Kernel, name)(kernel, *arguments)))
    assert kernel.among_values(a) == pytest.approx(kernel.value_value(a, a))
    own, automatic = (kind.expansion(kernel, a, weights[:, 0], weights)(b) for kind in (Scaled, Kernel))
    assert own == pytest.approx(np.array(automatic))


def test_the_scale_between_levels_may_vary(model):
    lower, upper = model.predict_interval(NEW)
    assert percent(model) < 2 and np.mean((lower <= fine(NEW)) & (fine(NEW) <= upper)) > 0.8


def test_the_model_is_that_of_the_finest_level(model, tmp_path):
    found = model.diagnostics
    assert model.names == ("a", "b") and len(model.samples) == 10
    assert found.held_out[:, 0].tolist() == model.samples.y[found.held_out_rows].tolist() == model.samples.y.tolist()
    assert "the 80 at fidelity 1 cut the error to" in in_words(model)["Low-fidelity runs"]
    differences = (model.predict(NEW[0] + 1e-4 * np.eye(2)) - model.predict(NEW[0] - 1e-4 * np.eye(2))) / 2e-4
    assert model.gradient(NEW[0]) == pytest.approx(differences, rel=1e-3, abs=1e-3)
    assert jax.jit(lambda model, x: model.predict(x))(model, NEW[:3]) == pytest.approx(model.predict(NEW[:3]), 1e-3)
    jnll.save(model, tmp_path / "model.jnll")
    assert np.array_equal(jnll.load(tmp_path / "model.jnll").predict_interval(NEW), model.predict_interval(NEW))


def test_an_update_keeps_the_cheap_runs(model):
    updated = jnll.update(model, runs(fine, 2, seed=5), cheap=runs(coarse, 3, seed=6))
    assert not len(updated.diagnostics.suspects)
    assert percent(updated) < 2 and len(updated.samples) == 12 and "the 83 at" in in_words(updated)["Low-fidelity runs"]
    assert "the 80 at" in in_words(jnll.update(model, runs(fine, 1, seed=5)))["Low-fidelity runs"]
    with pytest.raises(jnll.InputError, match="cheap has 2 levels, and the model has 1"):
        jnll.update(model, runs(fine, 2, seed=5), cheap=[runs(coarse, 3)] * 2)


def test_a_cheap_level_in_other_units():
    x = jnll.design(BOX, 80, seed=1)
    cheap = jnll.Samples(x, 273 - 1000 * coarse(x))  # without names, so the columns go by their order
    model = jnll.fit(runs(coarse, 6), cheap=cheap, bounds=BOX, method=NORMAL)
    assert percent(model, coarse) < 2 and model.diagnostics.cheap_weight == pytest.approx(-1e-3, rel=0.05)


def test_a_cheap_code_may_lack_an_input():
    def whole(x):
        return np.sin(11 * x[:, 0]) + 0.5 * x[:, 1]

    cheap = jnll.Samples(a := np.linspace(0, 1, 70)[:, None], np.sin(11 * a[:, 0]), names=["a"])
    assert percent(jnll.fit(runs(whole, 7), cheap=cheap, bounds=BOX, method=NORMAL), whole) < 2


def test_a_level_that_misleads_costs_next_to_nothing():
    def smooth(x):
        return np.exp(x[:, 0]) * (1 + x[:, 1] ** 2)

    alone, misled = (
        jnll.fit(runs(smooth, 10), cheap=cheap, bounds=BOX, method=NORMAL) for cheap in (None, runs(coarse, 80, 1))
    )
    assert percent(misled, smooth) < 1.5 * percent(alone, smooth)


@pytest.mark.slow
def test_three_levels_beat_the_upper_two():
    def medium(x):
        return 0.9 * coarse(x) + x[:, 0] * x[:, 1]

    def finest(x):
        return medium(x) + 0.3 * x[:, 0]

    cheap = [runs(coarse, 60, seed=2), runs(medium, 20, seed=1)]
    two, three = (jnll.fit(runs(finest, 6), cheap=own, bounds=BOX, method=NORMAL) for own in (cheap[1:], cheap))
    assert percent(three, finest) < percent(two, finest) / 3 and three.diagnostics.cheap_error_ratios[0] < 1


@pytest.mark.slow
def test_gradients_at_both_levels():
    def with_gradients(function, count, seed):
        own, steps = runs(function, count, seed), 1e-6 * np.eye(2)
        grad = np.transpose([function(own.x + step) - function(own.x - step) for step in steps]) / 2e-6
        return jnll.Samples(own.x, own.y, grad)

    model = jnll.fit(with_gradients(fine, 4, 0), cheap=with_gradients(coarse, 28, 1), bounds=(0, 1), method=NORMAL)
    assert percent(model) < 2


def plate(x, cells):
    """A field on a grid that stretches with a. Coarse grids give 0.9 of it."""
    unit = np.indices((cells + 1, cells + 1)).reshape(2, -1).T / cells
    corners = np.arange((cells + 1) ** 2).reshape(cells + 1, -1)[:-1, :-1].reshape(-1, 1)
    nodes = unit * np.column_stack([1 + x[:, 0], np.ones(len(x))])[:, None]
    values = np.sin(7 * x[:, :1]) * unit[:, 0] + np.cos(6 * x[:, 1:]) * (1 + unit[:, 1])
    return jnll.Fields(nodes, values * (0.9 if cells < 6 else 1), corners + np.array([0, cells + 1, cells + 2, 1]))


@pytest.mark.slow
def test_fields_on_a_coarser_mesh_that_moves(tmp_path):
    few, many = jnll.design(BOX, 6), jnll.design(BOX, 40, seed=1)
    cheap = jnll.Samples(many, {"u": plate(many, 3), "m": coarse(many)})
    model = jnll.fit(few, {"u": plate(few, 6), "m": fine(few)}, cheap=cheap, bounds=(0, 1), method=NORMAL)
    jnll.save(model, tmp_path / "model.jnll")
    model, true = jnll.load(tmp_path / "model.jnll"), plate(NEW, 6)
    assert percent(model["u"], lambda _: np.array(true.values)) < 5
    assert percent(model["mean(u)"], lambda _: np.mean(true.values, axis=1)) < 5
    assert model["u"].nodes(NEW[0]) == pytest.approx(true.points[0], abs=0.01)
    more = jnll.Samples(NEW[1:3], {"u": plate(NEW[1:3], 3), "m": coarse(NEW[1:3])})
    updated = jnll.update(model, NEW[:1], {"u": true[0], "m": fine(NEW[:1])}, cheap=more)
    assert len(updated.samples) == 7 and percent(updated["u"], lambda _: np.array(true.values)) < 5


@pytest.mark.parametrize(
    "finest, cheap, cause",
    [
        (2, runs(coarse, 20), "beside cheap runs, a fit needs 3, and got 2"),
        (6, [runs(coarse, 20), "coarse.csv"], "or a list of such"),
        (6, jnll.Samples(np.eye(3), np.ones(3)), "cheap has 3 inputs, and the samples 2"),
    ],
)
def test_bad_cheap_runs_are_refused(finest, cheap, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.fit(runs(fine, finest), cheap=cheap)


def test_a_stored_model_of_two_levels_predicts_as_it_did():
    recorded, model = json.loads((FORMATS / "v5-levels.json").read_text()), jnll.load(FORMATS / "v5-levels.jnll")
    np.testing.assert_allclose(model.predict_interval(recorded["x"]), recorded["interval"], rtol=1e-6)
    assert "the 24 at fidelity 1 cut the error" in in_words(model)["Low-fidelity runs"]
