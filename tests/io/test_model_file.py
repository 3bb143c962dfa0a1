import hashlib
import json
import os
import pickle
import re
from dataclasses import fields, replace

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jnll
from jnll.gp.ensemble import ProcessEnsemble
from jnll.io.schema import SCHEMA, VERSION
from jnll.numerics.arrays import unstacked
from tests.support import FORMATS, QUICK, SMOOTH, part_of, python

X = jnll.problems.r0.sample(20, seed=4).x


def without_components(text):
    """A field's `repr` once had their count."""
    return re.sub(r"components=\d+, ", "", text)


def signed(body):
    return b"jnll\n" + hashlib.sha256(body).hexdigest().encode() + b"\n" + body


@pytest.fixture(scope="module")
def saved(models, tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "model.jnll"
    jnll.save(models["new"], path)
    return path.read_bytes()


def test_every_method_and_link_survives(model, tmp_path):
    jnll.save(model, tmp_path / "model.jnll")
    loaded = jnll.load(tmp_path / "model.jnll")
    assert jax.tree.structure(loaded) == jax.tree.structure(model)
    jax.tree.map(np.testing.assert_array_equal, loaded, model)
    np.testing.assert_array_equal(loaded.predict_interval(X), model.predict_interval(X))


@pytest.mark.parametrize("tag", SCHEMA)
def test_the_schema_loses_no_field(tag):
    kind = SCHEMA[tag].kind
    assert sorted(SCHEMA[tag].fields().values()) == sorted(
        getattr(kind, "_fields", None) or (one.name for one in fields(kind))
    )


def test_a_new_process_predicts_bit_for_bit(r0_model, tmp_path):
    jnll.save(r0_model, tmp_path / "model.jnll")
    code = "import jnll, sys; m = jnll.load(sys.argv[1]); print(m.predict(m.samples.x * 0.9).tobytes().hex())"
    assert python(code, tmp_path / "model.jnll").strip() == r0_model.predict(r0_model.samples.x * 0.9).tobytes().hex()


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_files_of_every_format_version_open(version):
    recorded = json.loads((FORMATS / f"v{version}.json").read_text())
    for name, answers in recorded["models"].items():
        model = jnll.load(FORMATS / name)
        ends = 1 if name == "v3-jump.jnll" else 2  # its recorded upper ends lay in the gap, which the next test covers
        np.testing.assert_allclose(model.predict_interval(recorded["x"])[:ends], answers["interval"][:ends], rtol=1e-6)
        np.testing.assert_allclose(model[0].encode(recorded["x"]), answers["z"], rtol=1e-9, atol=1e-15)  # one is 0
        stated = ", error=" if version == 4 else "\n"  # that format shrank its figures, which test_stated_errors covers
        assert repr(model).split(stated)[0] == without_components(answers["repr"]).split(stated)[0]
        assert model.names == ("span", "chord")


def test_curves_of_format_4_predict_as_they_did():
    model, recorded = jnll.load(FORMATS / "v4-curves.jnll"), json.loads((FORMATS / "v4-curves.json").read_text())
    np.testing.assert_allclose(model.in_columns(model.predict(recorded["x"])), recorded["predict"], atol=1e-5)
    np.testing.assert_allclose(model.in_columns(model.predict_interval(recorded["x"])[1]), recorded["upper"], atol=1e-4)


KINDS_OF_FORMAT_4 = json.loads((FORMATS / "v4-kinds.json").read_text())


@pytest.mark.parametrize("name", KINDS_OF_FORMAT_4)
def test_each_basis_a_feature_a_field_and_a_conditional_input_of_format_4(name, tmp_path):
    recorded = KINDS_OF_FORMAT_4[name]
    x, model = np.array(recorded["x"]), jnll.load(FORMATS / name)
    jnll.save(model, tmp_path / "again.jnll")
    for one in (model, jnll.load(tmp_path / "again.jnll")):
        np.testing.assert_allclose(one.predict(x), recorded["predict"], rtol=1e-7)
        np.testing.assert_allclose(one.gradient(x), recorded["gradient"], rtol=1e-6, atol=1e-8)
        np.testing.assert_allclose(one.predict_interval(x), recorded["interval"], rtol=1e-6)


def test_curves_of_format_5_keep_their_runs_as_given():
    model = jnll.load(FORMATS / "v5-own-axes.jnll")
    axes = [np.linspace(0, 1, 9 + row) ** 1.5 for row in range(8)]
    for (rate, _), axis, (places, values) in zip(model.samples.x, axes, model.samples.curves[0].whole, strict=True):
        np.testing.assert_allclose([places[: len(axis)], values[: len(axis)]], [axis, np.exp(-rate * axis)])
    np.testing.assert_allclose(model.predict([1.5, 0.5]), np.exp(-1.5 * model.axis), atol=0.01)


def rounding_of(model):
    """The usual bound on the rounding of a sum: a last bit of each term, for each. These are large, and cancel."""
    posterior = part_of(model, ProcessEnsemble).head.posterior.whole()
    terms = [
        np.abs(draw.value_weights).sum() * draw.process.prior_variance(0 * posterior.runs[:1])[0]
        for draw in unstacked(posterior.draws)
    ]
    return len(posterior.runs) * np.finfo(float).eps * (posterior.weights @ terms) * np.ptp(model.samples.y)


def test_a_jump_of_format_3_predicts_as_it_did_and_has_nothing_in_its_gap():
    model, recorded = jnll.load(FORMATS / "v3-jump.jnll"), json.loads((FORMATS / "v3-jump.json").read_text())
    np.testing.assert_allclose(model.predict(recorded["x"]), recorded["predict"], rtol=0, atol=rounding_of(model))
    np.testing.assert_allclose(model.gradient(recorded["x"]), recorded["gradient"], rtol=1e-5, atol=1e-7)
    found = model.predictive(recorded["x"])
    low, high = np.sort([part.mean(np.array(recorded["x"])) for part in model.predictor.parts], axis=0)
    assert np.all(found.cdf(high - 0.01) - found.cdf(low + 0.01) < 1e-6) and np.ptp(found.cdf(low + 0.01)) > 0.9


KINDS = json.loads((FORMATS / "v2-kinds.json").read_text())


@pytest.mark.filterwarnings("ignore:.*far outside")
@pytest.mark.parametrize("name", KINDS["models"])
def test_every_kind_of_model_opens_from_format_2(name, tmp_path):
    model, x, recorded = jnll.load(FORMATS / name), KINDS["x"], KINDS["models"][name]
    corrected = "good" if len(model.diagnostics.suspects) else "excellent"  # discounted runs earn no more
    assert repr(model) == without_components(recorded["repr"]).replace("excellent", corrected)
    np.testing.assert_allclose(model.predict(x), recorded["predict"], rtol=1e-8)
    np.testing.assert_allclose(model.transform(x), recorded["transform"], rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(model[0].encode(x), recorded["z"], rtol=1e-9, atol=1e-15)
    if recorded["interval"] is None:
        with pytest.raises(jnll.InputError, match="no intervals"):
            model.predict_interval(x)
    else:
        np.testing.assert_allclose(model.predict_interval(x), recorded["interval"], rtol=1e-6)
    jnll.save(model, tmp_path / "again.jnll")
    np.testing.assert_array_equal(jnll.load(tmp_path / "again.jnll").predict(x), model.predict(x))


@pytest.mark.parametrize("path", sorted(FORMATS.glob("*-joint.jnll")), ids=lambda path: path.stem)
def test_every_answer_works_on_a_file_of_each_format(path, tmp_path):
    model = jnll.load(path)
    low, high = jnll.minimize(model), jnll.maximize(model)
    np.testing.assert_allclose(
        model.predict(jnll.sample_level_set(model, value := (low.value + high.value) / 2, 3)), value
    )
    assert jnll.suggest(model, 2).shape == (2, 2) and not len(model.diagnostics.suspects)
    jnll.write_report(model, tmp_path / "page.html")
    jnll.save(model, tmp_path / "again.jnll")
    again = jnll.load(tmp_path / "again.jnll")
    np.testing.assert_array_equal(again.predict_interval(low.x), model.predict_interval(low.x))


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda good: good[:-9], "truncated or altered"),
        (lambda good: good[:-1] + bytes([good[-1] ^ 1]), "truncated or altered"),
        (lambda good: b"", "not a jnll model"),
        (lambda good: pickle.dumps({"a": 1}), "not a jnll model"),
        (lambda good: signed(good[70:].replace(b'"version": %d' % VERSION, b'"version": 99')), "version 99.*Upgrade"),
        (lambda good: signed(good[70:].replace(b'"link.spline"', b'"os.system"')), "not hold a usable model"),
        (lambda good: signed(good[70:].partition(b"\n")[0] + b"\n" + (2**60).to_bytes(8, "little")), "damaged"),
    ],
)
def test_bad_files(saved, tmp_path, spoil, cause):
    (tmp_path / "bad").write_bytes(spoil(saved))
    with pytest.raises(jnll.InputError, match=cause):
        jnll.load(tmp_path / "bad")


@settings(max_examples=100)
@given(st.integers(0, 4000), st.sampled_from([b"0", b"9", b"-1", b'"', b"null", b"[]", b"x", b""]))
def test_a_resigned_file_loads_whole_or_is_refused(saved, tmp_path, place, junk):
    (tmp_path / "bad").write_bytes(signed(saved[70 : 70 + place] + junk + saved[71 + place :]))
    try:
        assert np.isfinite(jnll.load(tmp_path / "bad").predict(X)).all()
    except jnll.InputError as error:
        assert "bad" in str(error)


@pytest.mark.parametrize(
    ("failure", "raised"), [(OSError(28, "No space left"), jnll.InputError), (KeyboardInterrupt(), KeyboardInterrupt)]
)
def test_a_failed_save_leaves_the_old_file(r0_model, tmp_path, monkeypatch, failure, raised):
    def fail(_):
        raise failure

    (tmp_path / "model.jnll").write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(raised):
        jnll.save(r0_model, tmp_path / "model.jnll")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_an_activation_without_a_name_is_refused(tmp_path):
    model = jnll.fit(SMOOTH.sample(30), method=replace(QUICK, activation=lambda t: t / (1 + t * t)))
    with pytest.raises(jnll.InputError, match="activation must be one of"):
        jnll.save(model, tmp_path / "model.jnll")
