"""What lets the default fit keep learning: learned maps, inducing points, and chains that restart."""

import jax
import jax.numpy as jnp
import numpy as np
import onnxruntime
import pytest
from scipy.stats import gmean

import jnll
from jnll.fitting.numbers import data, maps, search
from jnll.fitting.numbers.candidates import rivals
from jnll.gp import inference
from jnll.gp.ensemble import ProcessEnsemble
from jnll.nll import additive
from jnll.numerics.loops import Loops
from jnll.report.summary import in_words
from tests.support import BRIEF, FORMATS, SMOOTH, central_differences, cube, error, part_of

pytestmark = pytest.mark.full_effort
X = np.random.default_rng(0).uniform(-0.9, 0.9, (500, 3))


def test_an_additive_coordinate_is_found_exactly():
    w = np.random.default_rng(0).uniform(-1, 1, (60, 6))
    t = np.sum(np.arange(1, 7) * w**3 + w**2, axis=1) / 4
    y, grad = np.sin(t), np.cos(t)[:, None] * (3 * np.arange(1, 7) * w**2 + 2 * w) / 4
    is_seen = np.arange(60) < 50
    found = additive.aligned(w, grad, is_seen, degree=4)
    assert found.misalignment < 1e-9 and abs(np.corrcoef(found.model.coordinate(w), t)[0, 1]) > 1 - 1e-12
    np.testing.assert_allclose(additive.linked(found, w, y, grad, is_seen)(w)[50:], y[50:], atol=1e-6)


def test_the_fit_leans_on_it_only_where_it_is_right():
    problem = cube(lambda x: jnp.sin(2 * (x[0] ** 3 + x[1] ** 4 - x[1] + x[2] ** 2)))
    model = jnll.fit(problem.sample(32), method=BRIEF)
    assert model.diagnostics.map_weight > 0.9 and np.median(abs(model.predict(X) - problem.evaluate(X)[0])) < 1e-4
    far = 5 * X[:8] / abs(X[:8]).max(axis=1, keepdims=True)
    np.testing.assert_array_equal(model.predictor.mean(far), part_of(model, ProcessEnsemble).mean(far))
    assert jnll.fit(SMOOTH.sample(30), method=BRIEF).diagnostics.map_weight == 0


def test_networks_help_where_the_process_is_weak(monkeypatch):
    monkeypatch.setattr(maps, "FEWEST_VALUES", 60)
    monkeypatch.setitem(maps.STEPS, "quick", 2400)
    monkeypatch.setattr(jnll.JointNLL, "_variants", {})
    monkeypatch.setattr(jnll.JointNLL, "_rivals", {"Networks": rivals.networks})
    problem = cube(lambda x: jnp.abs(x[0] - x[1]) + jnp.abs(x[0] + x[2]) + jnp.abs(x[1] + x[2]))
    runs = problem.sample(64)
    model, true = jnll.fit(runs.x, runs.y, method=BRIEF), problem.evaluate(X)[0]
    assert np.std(model.predict(X) - true) < 0.9 * np.std(part_of(model, ProcessEnsemble).mean(X) - true)
    lower, upper = model.predict_interval(X)
    assert 0.8 <= np.mean((lower < true) & (true < upper)) <= 0.98
    np.testing.assert_allclose(model.decode(model.encode(X)), X, atol=1e-6)
    span = model.predictor.chart.scaling.output(part_of(model, maps.Blend).ensemble.span)
    np.testing.assert_allclose(span, [runs.y.min(), runs.y.max()], rtol=1e-5)


def test_networks_leave_outputs_beyond_the_runs_to_the_process(tmp_path):
    model = jnll.load(FORMATS / "v3-network.jnll")
    blend, x = model.predictor, model.samples.x
    low, middle = np.quantile(blend.chart.scaling.standard(model.samples.y), [0, 0.5])
    limited = model.replace(predictor=blend.replace(ensemble=blend.ensemble.replace(span=np.array([low, middle]))))
    least, most = np.argsort(model.samples.y)[[1, -1]]
    assert limited.predict(x)[least] == model.predict(x)[least] != blend.base.mean(x)[least]
    assert limited.predict(x)[most] == blend.base.mean(x)[most] != model.predict(x)[most]
    jnll.export(limited, tmp_path / "model.onnx", exact=True)
    exported = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(None, {"x": x})[0]
    np.testing.assert_allclose(exported[:, 0], limited.predict(x), atol=1e-5)


@pytest.mark.parametrize("kind", ["network", "additive"])
def test_a_blend_exports_and_runs_under_jit(kind, tmp_path):
    model = jnll.load(FORMATS / f"v3-{kind}.jnll")
    x = jnll.design(dict(zip(model.names, zip(*model.bounds, strict=True), strict=True)), 8)
    assert model.diagnostics.map_weight > 0
    jnll.export(model, tmp_path / "model.onnx", exact=True)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    np.testing.assert_allclose(session.run(None, {"x": x})[0][:, 0], model.predict(x), atol=1e-6)
    assert session.get_modelmeta().custom_metadata_map["verdict"] == f'"{model.diagnostics.verdict}"'
    np.testing.assert_allclose(jax.jit(jnll.Model.predict)(model, jnp.asarray(x)), model.predict(x), atol=1e-4)
    np.testing.assert_allclose(model.gradient(x), central_differences(model.predict, x, 1e-5), atol=1e-4)
    np.testing.assert_allclose(model.link(model.transform(x)), model.predict(x))


def test_rows_beyond_those_that_can_be_factorised_count(monkeypatch):
    monkeypatch.setattr(data, "ROW_SIZES", (64,))
    monkeypatch.setattr(maps, "FEWEST_VALUES", np.inf)
    problem = cube(lambda x: x[0] + x[1] ** 2 - x[0] * x[2])
    runs = problem.sample(30_000, design="uniform")
    y = runs.y + 0.1 * np.random.default_rng(0).normal(size=30_000) + 50 * (np.arange(30_000) == 2900)
    with pytest.warns(jnll.JnllWarning, match="row 2900"):
        models = [jnll.fit(runs.x, y, seed=seed) for seed in range(3)]  # 64 runs leave the warps to chance
    assert gmean([error(model, problem) for model in models]) < error(jnll.fit(runs.x[:64], y[:64]), problem) / 2.5
    assert models[0].diagnostics.rms_error == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("kind", ["gradients", "a kink"])
def test_they_count_beside(kind, monkeypatch):
    monkeypatch.setattr(data, "ROW_SIZES", (64,))
    monkeypatch.setattr(data, "MOST_WITH_GRADIENTS", 32)
    monkeypatch.setattr(maps, "FEWEST_VALUES", np.inf)
    monkeypatch.setattr(maps, "FEWEST_WITH_GRADIENTS", np.inf)
    has_kink = kind == "a kink"
    problem = cube(lambda x: jnp.minimum(x[0] + x[1] * x[2], 0.2 - 2 * x[0])) if has_kink else SMOOTH
    runs, rng = problem.sample(2000, design="uniform"), np.random.default_rng(0)
    y = runs.y + 0.02 * rng.normal(size=2000)
    grad = None if has_kink else runs.grad + 0.1 * rng.normal(size=(2000, 3))
    model = jnll.fit(runs.x, y, grad)
    monkeypatch.setattr(search, "with_all_rows", lambda context, process, ties: process)
    assert error(model, problem) < error(jnll.fit(runs.x, y, grad), problem) / 2
    assert ("Kink" in in_words(model)) == has_kink


def test_a_stuck_chain_is_restarted_from_the_best(monkeypatch):
    explore, starts = inference.Inference._explore, []

    def stuck(self, setting):
        state = explore(self, setting)
        return state._replace(neg_log_likelihood=state.neg_log_likelihood + 10 * ~setting[2])  # two of the four

    def sample(self, setting, sample=inference.Inference._sample):
        starts.append(float(setting[2].neg_log_likelihood))
        return sample(self, setting)

    monkeypatch.setattr(inference.Inference, "_explore", stuck)
    monkeypatch.setattr(inference.Inference, "_sample", sample)
    model = jnll.fit(SMOOTH.sample(30))
    assert starts[:4].count(min(starts[:4])) >= 3 and model.diagnostics.chains_agree


def test_ctrl_c_during_a_second_attempt_keeps_the_first(monkeypatch):
    x = X[:60]
    legs = iter(range(10**6))
    monkeypatch.setattr(Loops, "advance", lambda loops, _: setattr(loops, "stopped", next(legs) > 120))
    with pytest.warns(jnll.JnllWarning, match="interrupted"):
        model = jnll.fit(x, np.maximum(x[:, 0] + x[:, 1] ** 2, 0))
    assert model.diagnostics.q2 > 0.9 and model.predict_interval(X)[0].min() == 0
