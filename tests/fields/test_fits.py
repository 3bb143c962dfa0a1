"""Models of fields: on meshes that are fixed, that move and that are made anew, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jnll
from benchmarks import fields as benchmark
from benchmarks.field_cases import grid, split
from jnll.report.summary import in_words
from tests.fields.shapes import BOX, CELLS, NEW, NODES, RUNS, heat, percent, stretched
from tests.support import BRIEF

AT = np.random.default_rng(1).uniform(0.05, 0.95, (9, 2))


def test_fields_and_numbers_side_by_side(plate):
    found = plate.predict(NEW)
    assert {name: own.shape for name, own in found.items()} == {"T": (12, 256), "u": (12, 256, 2), "mass": (12,)}
    assert percent(found["T"], heat(NEW, NODES)) < 0.5
    assert np.allclose(found["u"][..., 0], NEW[:, :1] * NODES[:, 1], atol=0.01)
    assert "T a field on 256 nodes" in in_words(plate)["Model"]


def test_any_point_with_its_band_its_draws_and_its_gradient(plate):
    model = plate["T"]
    assert percent(model.predict(NEW, at=AT), heat(NEW, AT)) < 1
    assert model.predict(NEW[0], at=AT[0]).shape == () and plate["u"].predict(NEW, at=AT[0]).shape == (12, 2)
    assert np.allclose(model.predict(NEW, at=NODES[:9]), model.predict(NEW)[:, :9])
    lower, upper = model.predict_interval(NEW, at=AT)
    assert np.allclose(model.predictive(NEW, at=AT).quantile(0.95), upper) and np.all(lower < upper)
    draws = model.draw(NEW[:2], 2000, at=[AT[0], AT[0] + 1e-3, AT[1]])
    assert np.corrcoef(draws[:, 0, 0], draws[:, 0, 1])[0, 1] > 0.95
    assert np.allclose(model.gradient(NEW, at=AT)[..., 0], 10 * AT[:, 0], atol=0.1)


def test_a_prediction_can_be_traced(plate):
    slope = jax.grad(lambda x: plate["T"].predict(x)[-1])(jnp.asarray(NEW[0]))
    assert np.allclose(slope, [10, 5 * np.sin(2), 3], atol=0.1)


def test_a_point_outside_the_part_is_flagged(plate):
    with pytest.warns(jnll.JnllWarning, match="1 of 2 points lie outside the part"):
        plate["T"].predict(NEW[0], at=[[0.5, 0.5], [1.5, 0.5]])


def test_nodes_that_move_are_predicted_and_points_stay_in_space(moving):
    assert np.allclose(moving.nodes(NEW), stretched(NEW), atol=2e-3)
    true = np.array([heat(x[None], own)[0] for x, own in zip(NEW, stretched(NEW), strict=True)])
    assert percent(moving.predict(NEW), true) < 1 and percent(moving.predict(NEW, at=AT), heat(NEW, AT)) < 3
    assert moving.outside([[1.2, 1, 0.5], [1.8, 1, 0.5]], [[1.5, 0.5]]).tolist() == [[True], [False]]
    lower, upper = moving.predict_interval(NEW[0], at=AT)
    assert np.allclose(moving.predictive(NEW[0], at=AT).quantile(0.05), lower) and np.all(lower < upper)
    assert moving.draw(NEW, 3, at=AT).shape == (3, 12, 9)


def test_meshes_that_are_made_anew_round_a_hole_that_moves():
    train, test = split("hole", seed=3, rows=40, tested=4)
    model = jnll.fit(train.x, jnll.Fields(train.points, train.values), method=BRIEF)
    predicted = [model.predict(x, at=points) for x, points in zip(test.x, test.points, strict=True)]
    assert benchmark.percent_error(test, predicted) < 20  # kriged components have 70
    assert jnll.score(model, test.x, jnll.Fields(test.points, test.values)).coverage > 0.8
    assert model.outside([0.45, 0.55, 0.13, 0.4, 100], [[0.45, 0.55], [0.8, 0.2], [3, 3]]).tolist() == [1, 0, 1]
    with pytest.raises(jnll.InputError, match="its own nodes, so say where"):
        model.predict(test.x)


def test_a_blade_of_more_nodes_than_the_fit_has_places_with_masks_and_a_bad_run():
    nodes = np.random.default_rng(0).random((21_158, 3))
    values = np.where(nodes[:, 2] > 0.9, np.nan, heat(RUNS, nodes))
    values[:5, nodes[:, 2] < 0.1] = np.nan
    values[7] = 0
    with pytest.warns(jnll.JnllWarning, match="outliers.* row 7"):
        model = jnll.fit(RUNS, jnll.Fields(nodes, values), method=BRIEF)
    predicted = model.predict(NEW)
    assert np.array_equal(np.isnan(predicted[0]), nodes[:, 2] > 0.9) and percent(predicted, heat(NEW, nodes)) < 1
    errors = model.draw(NEW[0], 300)[:, nodes[:, 2] < 0.9]
    assert abs(np.corrcoef(errors[:, :5].T, errors[:, -5:].T)[:5, 5:]).max() > 0.5  # across the blocks


def test_times_and_values_on_cells():
    centres, times = NODES[CELLS].mean(axis=1), np.array([0, 10, 30.0])
    model = jnll.fit(
        RUNS, jnll.Fields(NODES, heat(RUNS, centres)[:, None] + times[:, None], CELLS, times=times), method=BRIEF
    )
    assert percent(model.predict(NEW), heat(NEW, centres)[:, None] + times[:, None]) < 1
    assert np.allclose(model.predict(NEW, at=[*centres[40], 20]), heat(NEW, centres)[:, 40] + 20, atol=0.05)


@pytest.mark.parametrize("form", ["too many", "masked", "three axes", "two scales"])
def test_plain_arrays_without_coordinates(form):
    nodes = grid(146, 146) if form == "too many" else NODES

    def outputs(x):
        y = heat(x, nodes)
        if form == "two scales":
            return {"p": 1e5 * y, "u": np.sin(y / 20)}
        return (
            np.where(nodes[:, 0] > 0.8, np.nan, y)
            if form == "masked"
            else y.reshape(len(x), *[2, -1][form != "three axes" :])
        )

    predicted, true = jnll.fit(RUNS, outputs(RUNS), method=BRIEF).predict(NEW), outputs(NEW)
    for own, wanted in zip(jax.tree.leaves(predicted), jax.tree.leaves(true), strict=True):
        assert np.array_equal(np.isnan(own), np.isnan(wanted)) and percent(own, wanted) < 1


def test_features_in_aims_constraints_and_failures(plate):
    best = jnll.minimize(plate, target="mass", subject_to=["max(T) >= 42", "mean(u[0]) <= 2"])
    assert heat(np.asarray(best.x)[None], NODES).max() == pytest.approx(42, abs=0.2)
    inputs = jnll.Uncertain({"a": "uniform(1, 2)", "b": 1, "c": 0.5})
    limit = heat(np.array([[1.8, 1, 0.5]]), [[0.5, 0.4]]).item()
    risk = jnll.failure_probability(plate, f"T(0.5, 0.4) > {limit}", inputs)
    assert risk.probability == pytest.approx(0.2, abs=0.02)
    assert len(jnll.suggest(plate["T"], 2)) == 2


def test_sobol_indices_are_a_field(plate):
    found, (u, v) = jnll.sobol(plate, target="T"), NODES.T
    parts = np.column_stack([10 * u, 5 * np.sin(2 * v), 3 * u * v])[1:] ** 2
    assert np.array_equal(found.axis, NODES)
    assert np.allclose(found.first[1:], parts / parts.sum(axis=1, keepdims=True), atol=0.03)
    assert len(jnll.plots.sobol(found, ax=Figure().add_subplot()).child_axes) == 3
    assert jnll.importance(plate)[0].argmax() == 0


def test_calibration_to_a_few_sensors(plate):
    sensors, true = np.array([[1, 0], [0, 0.8], [1, 1.0]]), np.array([1.3, 1.2, 0.4])
    measured = jnll.Fields(sensors, heat(true[None], sensors)[0])
    draws = np.asarray(jnll.calibrate(plate, {"T": measured}, noise={"T": 0.05}), float)
    assert np.all(abs(draws.mean(axis=0) - true) < 2 * draws.std(axis=0)) and draws.std(axis=0).max() < 0.05


def test_update_validation_and_files(moving, tmp_path):
    points = stretched(NEW)
    more = jnll.Fields(points, [heat(x[None], own)[0] for x, own in zip(NEW, points, strict=True)], CELLS)
    assert jnll.score(moving, NEW, more).percent < 1
    model = jnll.update(moving, NEW[:3], more[:3], validation=jnll.Samples(NEW[3:], {"T": more[3:]}, names=list(BOX)))
    assert len(model.samples) == 23 and model.diagnostics.q2 > 0.9999
    assert len(jnll.update(model, NEW[:1], more[:1]).samples) == 23  # which it has already
    jnll.save(model, tmp_path / "model.jnll")
    loaded = jnll.load(tmp_path / "model.jnll")
    assert np.array_equal(loaded.predict_interval(NEW, at=AT), model.predict_interval(NEW, at=AT))


def test_a_campaign_of_a_function_keeps_its_fields(tmp_path):
    def simulate(design):
        x = np.array([[*design.values()]])
        return {"T": jnll.Fields(NODES, heat(x, NODES)[0], CELLS), "mass": x.sum()}

    def run():
        aim = {"minimize": "mass", "subject_to": "max(T) >= 40"}
        return jnll.campaign(simulate, BOX, 10, **aim, table=tmp_path / "runs.csv", progress=False)

    best, model = run()
    assert best["max(T)"] >= 40 and percent(model["T"].predict(NEW), heat(NEW, NODES)) < 5
    runs = jnll.read_table(tmp_path / "runs.csv", inputs=list(BOX), target="T")
    assert np.array_equal(runs.output("T").values, heat(runs.x, NODES))


def test_pictures_and_the_report(plate, moving, tmp_path):
    prediction, _ = jnll.plots.field(moving, NEW[0], ax=Figure().add_subplot()).child_axes
    assert prediction.dataLim.x1 == pytest.approx(NEW[0, 0], abs=0.01)
    assert prediction.collections[0].norm.vmax == pytest.approx(moving.predict(NEW[0]).max())
    assert len(jnll.plots.predicted(plate["u"], ax=Figure().add_subplot()).child_axes) == 3
    jnll.write_report(plate, tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "The held-out run of T that is predicted worst" in page and "u in the middle of the box" in page


@pytest.mark.parametrize("kind", ["fixed", "moving"])
def test_the_portable_copy_takes_a_design_and_a_point(kind, plate, moving, tmp_path):
    import onnxruntime

    (gap,) = jnll.export(moving if kind == "moving" else plate["T"], tmp_path / "copy.onnx", level=0.9, gap=1)
    session = onnxruntime.InferenceSession(tmp_path / "copy.onnx")
    y, lower, upper = session.run(None, {session.get_inputs()[0].name: np.hstack([NEW[:9], AT])})[:3]
    assert np.allclose(y[:, 0], heat(NEW[:9], AT).diagonal(), atol=0.3) and np.all(lower < upper) and gap.percent < 1
    with pytest.raises(jnll.InputError, match="no exact export"):
        jnll.export(plate, tmp_path / "exact.onnx", exact=True)


@pytest.mark.slow
@pytest.mark.full_effort
@pytest.mark.parametrize("name", ["plume", "wedge", "hole"])
def test_a_feature_that_moves_is_followed_far_better_than_by_kriged_components(name):
    found, peer = benchmark.of_jnll(name, seed=0), benchmark.of_peer(benchmark.kriged_components, name, seed=0)
    assert found["error"] < 0.12 * peer["error"] and 0.8 <= found["nodes"] <= 0.98 and found["peaks"] >= 0.75
