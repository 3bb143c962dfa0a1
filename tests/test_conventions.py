"""What other libraries' users expect, and methods of one's own that go wrong."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jnll
from jnll.cli.jax_setup import repaired
from jnll.numerics.compiling import default_device
from jnll.numerics.loops import Loops
from jnll.sklearn import NLLRegressor
from tests.support import BRIEF, SMOOTH, python

RUNS = SMOOTH.sample(30)
LINEAR = jnll.ActiveSubspace()


class Fixed(jnll.Method):
    def __init__(self, size=1.0):
        self.size = size

    def learn(self, key, task):
        return task.finish(jnll.maps.Linear(self.size * jnp.eye(3)), history=jnp.array([3.0, 2.0, 1.5]))


def test_a_pandas_row_goes_by_name(peak_model):
    frame = pd.DataFrame(RUNS.x, columns=RUNS.names)[["x3", "x1", "x2"]]
    assert peak_model.predict(frame.iloc[0]) == peak_model.predict(RUNS.x[0])


def test_a_warning_points_at_the_users_own_line(peak_model):
    far = 5 * RUNS.x
    with pytest.warns(jnll.JnllWarning) as caught:
        peak_model.predict(far)
        jnll.output_distribution(peak_model, far).chance_above(10)
    assert len(caught) == 3 and {warning.filename for warning in caught} == {__file__}


def test_pandas_missing_value_is_nan():
    y = pd.DataFrame({"p": [1, pd.NA, 3], "q": [1.5, 2, pd.NA]}).convert_dtypes()
    assert np.isnan(jnll.Samples(RUNS.x[:3], y).y).tolist() == [[False, False], [True, False], [False, True]]
    assert np.isnan(jnll.Samples([[1], [2]], [1, 2], [[pd.NA], [1]]).grad[0, 0])


@pytest.mark.parametrize(("shape", "cause"), [((6, 3000), "3,000 inputs, past"), ((100_001, 2), "100,001 rows, past")])
def test_a_table_past_a_limit_is_refused(shape, cause):
    x = np.random.default_rng(0).random(shape)
    with pytest.raises(jnll.InputError, match=cause):
        jnll.fit(x, x[:, 0])


@pytest.mark.parametrize("outputs", [1, 2, 20])
def test_three_dear_runs_beside_cheap_ones(outputs, tmp_path):
    def cheap(x):
        return (x[:, :1] + np.sin(x[:, 1:2]) * np.linspace(1, 2, outputs)).squeeze()

    def dear(x):
        return (1.2 * cheap(x).T + 0.5 + 0.05 * x[:, 2]).T

    x, new = RUNS.x, SMOOTH.sample(100, seed=1).x * 0.9
    with pytest.warns(jnll.JnllWarning, match="With 3 high-fidelity runs"):
        model = jnll.fit(x[:3], dear(x[:3]), cheap=jnll.Samples(x, cheap(x)), method=BRIEF)
    jnll.save(model, tmp_path / "model.jnll")
    lower, upper = jnll.load(tmp_path / "model.jnll").predict_interval(new)
    assert np.mean((lower < dear(new)) & (dear(new) < upper)) > 0.9 and np.median(upper - lower) < 2
    assert np.sqrt(np.mean((model.predict(new) - dear(new)) ** 2)) < 0.15


def test_scikit_learns_conventions():
    frame = pd.DataFrame({"a": RUNS.x[:, 0], "kind": pd.Categorical([10, 20, 30] * 10), "metal": ["alu", "tin"] * 15})
    y = frame.a + (frame.kind == 20) + (frame.metal == "tin")
    regressor = NLLRegressor(random_state=2**32 - 1).set_params(method__effort="quick").fit(frame, y)
    assert regressor.model_.space.categorical.tolist() == [False, True, True] and regressor.score(frame, y) > 0.999
    assert NLLRegressor(LINEAR).set_params(method__active=2).get_params()["method__active"] == 2
    with pytest.raises(ValueError, match="Invalid parameter 'layers'"):
        NLLRegressor(LINEAR).set_params(method__layers=2)


def test_compare_leaves_the_filters_alone_and_refuses_to_fork():
    before = list(warnings.filters)
    with ThreadPoolExecutor(3) as pool:
        jnll.compare(RUNS, {"linear": LINEAR}, 20, seeds=6, executor=pool)
    assert warnings.filters == before
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(jnll.InputError, match="spawn"),
    ):
        jnll.compare(RUNS, {"linear": LINEAR}, 20, executor=pool)


def test_compare_fits_again_once_a_methods_code_has_changed(tmp_path, monkeypatch):
    def error():
        return jnll.compare(RUNS, {"own": Fixed()}, 20, seeds=1, folder=tmp_path).cells[0]["error"]

    first = error()
    assert error() == first and len(list(tmp_path.iterdir())) == 1
    monkeypatch.setattr(Fixed, "learn", lambda self, key, task: task.finish(jnll.maps.Linear(jnp.eye(3)[::-1])))
    assert error() != first


def test_a_method_of_ones_own_hands_over_its_losses_and_is_named_when_it_fails():
    assert jnll.fit(RUNS, method=Fixed()).diagnostics.history.training.tolist() == [3, 2, 1.5]
    with pytest.raises(jnll.InputError, match=r"Fixed\.learn gave NaN or infinity in its map\.matrix"):
        jnll.fit(RUNS, method=Fixed(np.nan))
    (cell,) = jnll.compare(RUNS, {"own": Fixed(None)}, 20, seeds=1).cells
    assert "TypeError" in cell["reason"] and "in learn, at test_conventions.py, line" in cell["reason"]


def test_worker_threads_keep_the_users_limits():
    def settings(_):
        blas = [library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"]
        return np.array([max(blas), default_device() is jax.devices()[-1]])

    with threadpool_limits(1), jax.default_device(jax.devices()[-1]):
        assert Loops().map(settings, np.zeros(1)).tolist() == [[1, 1]]


def test_a_damaged_entry_of_the_compilation_cache_is_removed(tmp_path, monkeypatch):
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", str(tmp_path))
    code = "import jax; jax.config.update('jax_persistent_cache_min_compile_time_secs', 0); jax.jit(abs)(1.0)"
    python(code)
    (entry,) = tmp_path.glob("jit_abs*cache")
    entry.write_bytes(entry.read_bytes()[:40])
    monkeypatch.setattr("jnll.cli.jax_setup.STARTED", np.inf)
    assert repaired(python(f"import warnings; warnings.showwarning = lambda text, *_: print(text); {code}"))
    assert not entry.exists() and not repaired("Another warning")


@pytest.mark.parametrize("label", ["ALU", "alu.", "ａｌｕ"])
def test_labels_that_look_alike_get_a_warning(label, tmp_path):
    (tmp_path / "runs.csv").write_text(f"a,material,y\n1,alu,2\n2,{label},3\n4,steel,1\n", encoding="utf-8")
    with pytest.warns(jnll.JnllWarning, match="count as two levels"):
        jnll.read_table(tmp_path / "runs.csv", target="y", categories="material")


def test_a_constraint_that_nests_too_deeply_is_refused():
    with pytest.raises(jnll.InputError, match="nests more than"):
        jnll.design({"a": (0, 1)}, count=5, subject_to="-" * 490 + "a <= 1")


def test_the_papers_methods_name_a_wild_value():
    with pytest.warns(jnll.JnllWarning, match=r"y is 1e\+30 in row 7 "):
        jnll.fit(RUNS.x, np.where(np.arange(30) == 7, 1e30, RUNS.y), RUNS.grad, method=LINEAR)
