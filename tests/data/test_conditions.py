"""Inputs that apply only to some designs, and labels that look like numbers."""

import io
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import jnll
from jnll.data.categories import labels_in

CASES = Path(__file__).parents[1] / "cases"
BOUNDS = {"kind": ["solid", "tube", "ribbed"], "span": (0, 1), "bore": (0, 1), "ribs": range(3), "pitch": (1, 2)}
WHEN = {"pitch": "ribs > 0", "bore": "kind == tube", "ribs": "kind in tube, ribbed"}


@pytest.fixture(scope="module")
def model():
    return jnll.fit(jnll.read_table(CASES / "inactive_inputs.csv"), method=jnll.JointNLL(effort="quick"))


def test_a_table_with_gaps_that_a_label_explains(model, tmp_path):
    frame = pd.read_csv(CASES / "inactive_inputs.csv")
    assert len(model.samples) == 45 and model.samples.failed is None and model.diagnostics.q2 > 0.999
    assert "bore applies only where kind is tube." in model.samples.notes and not model.diagnostics.warnings
    assert jnll.Samples(frame.drop(columns="y"), frame.y).conditions == model.samples.conditions
    jnll.save(model, tmp_path / "model.jnll")
    model = jnll.load(tmp_path / "model.jnll")
    np.testing.assert_allclose(model.predict(frame), frame.y, atol=0.01)
    np.testing.assert_array_equal(model.predict(frame.fillna(0.9)), model.predict(frame))
    assert not model.gradient(frame)[frame.bore.isna(), 2].any()
    with_gaps = np.where(model.space.applies(model.samples.x), model.samples.x, np.nan)
    np.testing.assert_allclose(jax.jit(model.predict)(jnp.asarray(with_gaps)), model.predict(frame), atol=1e-4)


def test_answers_leave_such_an_input_empty(model):
    designs = [*jnll.suggest(model, 4, maximize=True), jnll.minimize(model).x]
    assert all(
        np.isnan(bore) == (kind != "tube") and np.isnan(rib) == (kind != "ribbed") for kind, _, bore, rib in designs
    )
    assert jnll.minimize(model, fixed={"kind": "solid"}, subject_to="bore >= 2").value == pytest.approx(1, abs=0.1)
    assert len(jnll.update(model, ["solid", 0.5, np.nan, np.nan], 1.5).samples) == 46


def test_a_gap_that_nothing_explains_is_a_failed_run():
    text = (CASES / "inactive_inputs.csv").read_text() + "tube,0.5,,,1\n"
    with pytest.raises(jnll.InputError, match="no finite number for bore"):
        jnll.read_table(io.StringIO(text), categories="kind")


def test_a_design_follows_nested_conditions_and_they_are_found_again():
    frame = pd.DataFrame(jnll.design(BOUNDS, 45, when=WHEN), columns=list(BOUNDS)).infer_objects()
    assert (frame.bore.notna() == (frame.kind == "tube")).all() and (frame.ribs.isna() == (frame.kind == "solid")).all()
    assert (frame.pitch.notna() == (frame.ribs > 0)).all()
    assert [(one.input, one.on) for one in jnll.Samples(frame, frame.span).conditions] == [(3, 0), (4, 3), (2, 0)]


@pytest.mark.parametrize(
    ("cells", "count"),
    [
        (["01", "1", "001"], 3),
        (["2", "2.0", "2.00", "+2", 2, 2.0], 1),
        (["1.1", "1.10"], 2),
        (["12345678901234567", "12345678901234568", 12345678901234569], 3),
        (["1_0", "10"], 2),
        (["none", "2", "2.0"], 2),
    ],
)
def test_labels_are_text_unless_they_are_plainly_one_number(cells, count):
    assert len(labels_in(cells)) == count
    samples = jnll.Samples(np.array(cells, object)[:, None], range(len(cells)), categories=0)
    assert len(np.unique(samples.x)) == count


def test_a_table_with_padded_labels():
    assert jnll.read_table(CASES / "padded_labels.csv").levels[0] == ("001", "01", "1")


@pytest.mark.parametrize("save", [lambda file, arrays: np.savez(file, **arrays), savemat])
def test_arrays_with_a_column_for_each_run(save):
    x = np.random.default_rng(0).random((3, 25))
    save(file := io.BytesIO(), {"x": x, "y": x.sum(axis=0)})
    samples = jnll.read_table(io.BytesIO(file.getvalue()))
    assert np.array_equal(samples.x, x.T) and any("a column for each run" in note for note in samples.notes)
