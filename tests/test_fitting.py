import jax
import numpy as np
import pandas
import polars
import pytest

import jnll
from tests.support import BRIEF, QUICK, SMOOTH, error

RUNS = SMOOTH.sample(30)
X, Y, GRAD = RUNS.x, RUNS.y, RUNS.grad
METHODS = pytest.mark.parametrize("method", [QUICK, BRIEF], ids=["new", "joint"])


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "settings", "cause"),
    [
        ((X[:, 0], Y), {}, "x must have the shape"),
        ((X, Y[1:]), {}, "y must have the shape"),
        ((X, Y, GRAD.T), {}, "grad must have the shape"),
        ((spoiled(X, (4, 1), np.nan), Y), {}, r"NaN in row 4, column 1 \(x2\)"),
        ((X, spoiled(Y, 7, np.inf)), {}, "y is infinite in row 7"),
        ((X, Y, spoiled(GRAD, (2, 0), -np.inf)), {}, "grad is infinite in row 2, column 0"),
        ((X, Y, spoiled(GRAD, (2, 1), np.nan)), {"method": QUICK}, "needs all gradients.*row 2, column 1"),
        ((X, Y), {"method": jnll.ActiveSubspace()}, "needs all gradients"),
        ((X, Y, 0 * GRAD), {"method": jnll.OldNLL()}, "all zero"),
        ((X[:3], Y[:3]), {}, "Too few rows"),
        ((X, 0 * Y + 0.1), {}, "is constant"),
        ((X + 0j, Y), {}, "real numbers"),
        ((X,), {}, "y is missing"),
        ((RUNS,), {"names": ["a", "a", "b"]}, "share the name 'a'"),
        ((RUNS,), {"bounds": ([0, 2, 0], [1, 1, 1])}, "bounds of x2"),
        ((RUNS,), {"method": jnll.NewNLL}, "method must be"),
        ((RUNS,), {"method": jnll.ActiveSubspace(active=4)}, "only 3 inputs"),
        ((RUNS,), {"validation": jnll.problems.r0.sample(5)}, "validation has 8 inputs"),
        ((RUNS,), {"checkpoint": "somewhere"}, "no checkpoints"),
    ],
)
def test_bad_input_names_its_cause(arguments, settings, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.fit(*arguments, **settings)


@METHODS
def test_units_do_not_change_the_fit(method):
    stretch, unseen = np.array([1e15, 1e-12, 3.7]), SMOOTH.sample(100, seed=1).x
    plain = jnll.fit(RUNS, method=method)
    other = jnll.fit(X * stretch, Y * 1e-9, GRAD * 1e-9 / stretch, method=method)
    np.testing.assert_allclose(other.predict(unseen * stretch) * 1e9, plain.predict(unseen), atol=1e-6)


def test_offsets_do_not_change_new_nll():
    shifted = jnll.fit(X + 273.15, Y + 1e6, GRAD, method=QUICK)
    np.testing.assert_allclose(shifted.predict(X + 273.15) - 1e6, jnll.fit(RUNS, method=QUICK).predict(X), atol=1e-4)


@METHODS
def test_a_second_fit_compiles_nothing_and_repeats_itself(method, caplog):
    first = jnll.fit(RUNS, method=method, seed=1)
    with jax.log_compiles():
        again = jnll.fit(RUNS, method=method, seed=1)
        other = jnll.fit(RUNS.x, RUNS.y + X[:, 0], GRAD + np.eye(3)[0], method=method)
    assert "Compiling" not in caplog.text
    np.testing.assert_array_equal(first.predict(X), again.predict(X))
    assert abs(other.predict(X) - first.predict(X)).max() > 0.1


@pytest.mark.parametrize(("method", "limit"), [(QUICK, 0.15), (jnll.JointNLL(), 0.001)], ids=["new", "joint"])
def test_a_constant_input_and_repeated_rows(method, limit):
    runs = SMOOTH.sample(30)
    x = np.tile(spoiled(runs.x, (slice(None), 2), 0.5), (2, 1))
    model = jnll.fit(x, *SMOOTH.evaluate(x), method=method)
    unseen = spoiled(SMOOTH.sample(200, seed=1).x, (slice(None), 2), 0.5)
    assert jnll.metrics.relative_l2(SMOOTH.evaluate(unseen)[0], model.predict(unseen)) < limit
    assert len(model.samples) == 60


@pytest.mark.parametrize("frames", [pandas, polars])
def test_data_frames_bring_their_names(frames):
    frame = frames.DataFrame({"a": X[:, 0], "b": X[:, 1], "c": X[:, 2], "lift": Y})
    model = jnll.fit(frame[["a", "b", "c"]], frame["lift"], GRAD, method=jnll.ActiveSubspace())
    assert (model.names, model.samples.target) == (("a", "b", "c"), "lift")
    assert error(model, SMOOTH) < 0.3


def test_metrics_match_the_papers_definitions():
    predicted = Y + X[:, 0]
    expected = np.linalg.norm(X[:, 0]) / np.sqrt(30) / np.ptp(Y), abs(X[:, 0]).sum() / abs(Y).sum()
    np.testing.assert_allclose([jnll.metrics.rrmse(Y, predicted), jnll.metrics.relative_l1(Y, predicted)], expected)
    with pytest.raises(jnll.InputError, match="shape"):
        jnll.metrics.relative_l2(Y, Y[:, None])
    with pytest.raises(jnll.InputError, match="zero"):
        jnll.metrics.relative_l2(0 * Y, Y)


@pytest.mark.parametrize("frames", [pandas, polars])
@pytest.mark.parametrize("form", ["{}", "d_{}", "dy/d{}"])
def test_a_frame_of_gradients_goes_by_name(frames, form):
    x = frames.DataFrame(dict(zip("abc", X.T, strict=True)))
    grad = frames.DataFrame({form.format(name): GRAD[:, "abc".index(name)] for name in "cab"})
    np.testing.assert_array_equal(jnll.Samples(x, Y, grad).grad, GRAD)
    np.testing.assert_array_equal(jnll.Samples(x, Y, grad[grad.columns[:2]]).grad, GRAD * [1, np.nan, 1])
    with pytest.raises(jnll.InputError, match="do not each name one input"):
        jnll.Samples(x, Y, frames.DataFrame({"b": Y, "a": Y, "other": Y}))


def test_masked_means_missing():
    grad = np.ma.masked_greater(GRAD, 1)
    for given in (grad, list(grad)):
        np.testing.assert_array_equal(jnll.Samples(X, Y, given).grad, np.where(GRAD > 1, np.nan, GRAD))
    with pytest.raises(jnll.InputError, match="y is NaN in row 3"):
        jnll.Samples(X, np.ma.masked_equal(Y, Y[3]))


def test_cells_may_be_arrays_of_one_number():
    frame = pandas.DataFrame([{"a": row[:1], "b": row[1:2], "y": row[2:]} for row in X])
    samples = jnll.Samples(frame[["a", "b"]], frame["y"])
    np.testing.assert_array_equal(np.column_stack([samples.x, samples.y]), X)
