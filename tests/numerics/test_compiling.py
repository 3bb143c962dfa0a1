"""What is kept between processes, and what need not be compiled at all."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jnll
from jnll.numerics import cache, cores
from jnll.numerics.cholesky import cholesky_of
from jnll.numerics.correlation import correlation_root
from jnll.numerics.random import standard_normal
from tests.support import FORMATS, python

FACTORISE = """
import jax, numpy as np
from jnll.numerics import cholesky, compiling
before, compiled, made = dict(jax.config.values), compiling._compiled, []
compiling._compiled = lambda *arguments: made.append(1) or compiled(*arguments)
factor = compiling.run(cholesky.sure_cholesky, np.float32([[4, 2], [2, 10]]))
print(len(made), factor.tolist(), before == dict(jax.config.values))
"""


@pytest.fixture
def folder(tmp_path):
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)


def test_a_second_process_compiles_nothing_and_no_setting_changes(tmp_path):
    unset = {name: value for name, value in os.environ.items() if "JAX" not in name}
    environment = unset | {"HOME": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path)}
    printed = [python(FACTORISE, env=environment).strip() for _ in range(2)]
    assert printed == [f"{count} [[2.0, 0.0], [1.0, 3.0]] True" for count in (1, 0)]
    assert [path.stat().st_mode & 0o077 for path in tmp_path.rglob(f"*{cache.SUFFIX}")] == [0]


def test_an_entry_is_found_by_its_description_and_a_damaged_one_is_made_anew(folder):
    assert [cache.kept((cholesky_of, 1), lambda value=value: value) for value in "ab"] == ["a", "a"]
    (entry,) = folder.iterdir()
    assert cache.kept((cholesky_of, 2), lambda: "c") == "c"
    entry.write_bytes(entry.read_bytes()[:-1] + b"?")
    assert [cache.kept((cholesky_of, 1), lambda value=value: value) for value in "de"] == ["d", "d"]


def test_entries_that_were_swapped_are_made_anew(folder):
    assert [cache.kept(value, lambda value=value: value) for value in "ab"] == ["a", "b"]
    first, second = folder.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert [cache.kept(value, lambda value=value: value) for value in "ab"] == ["a", "b"]


def test_a_full_disk_leaves_no_stray_file(tmp_path):
    code = """
import resource, signal, os
from jnll.numerics.cache import kept
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
print(len(kept(1, lambda: os.urandom(5000))))
"""
    assert python(code, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}).strip() == "5000"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("mode", "is_own"), [(0o777, True), (0o1770, True), (0o755, False)])
def test_a_folder_that_others_can_write_to_is_not_used(folder, mode, is_own, monkeypatch):
    assert cache.kept(1, lambda: "theirs") == "theirs"
    folder.chmod(mode)
    monkeypatch.setattr(os, "geteuid", lambda: folder.stat().st_uid + (not is_own))
    with pytest.warns(jnll.JnllWarning, match="Someone else can write"):
        assert [cache.kept(key, lambda: "ours") for key in (1, 2)] == ["ours", "ours"]
    assert len(list(folder.iterdir())) == 1


def test_the_commands_turn_jaxs_cache_off_in_such_a_folder(tmp_path):
    (tmp_path / "jnll").mkdir()
    (tmp_path / "jnll").chmod(0o777)
    unset = {name: value for name, value in os.environ.items() if "JAX" not in name}
    command = [sys.executable, "-m", "jnll", "importance", FORMATS / "v1-subspace-polynomial.jnll"]
    done = subprocess.run(command, env=unset | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True, text=True)
    assert done.returncode == 0 and done.stderr.count("Warning: Someone else can write") == 1
    assert not list((tmp_path / "jnll").iterdir())


@pytest.mark.parametrize("code", [python, lambda: 0, jax.tree.structure(jax.tree_util.Partial(python))])
def test_nothing_is_kept_of_the_users_own_code_since_it_may_change(folder, code):
    assert [cache.kept(code, lambda value=value: value) for value in "ab"] == ["a", "b"]


def test_without_a_folder_it_is_only_slower(folder):
    (folder / "file").touch()
    jax.config.update("jax_compilation_cache_dir", str(folder / "file" / "cache"))
    assert cache.kept(1, lambda: "a") == "a"


@pytest.mark.parametrize("name", ["v2-gradients", "v4-joint"])
def test_intervals_compile_nothing_and_what_is_kept_is_not_pickled(name, monkeypatch):
    model = jnll.load(FORMATS / f"{name}.jnll")
    x, size = model.samples.x[:5] * 1.01, len(pickle.dumps(model))
    with monkeypatch.context() as patch:
        patch.setattr("jnll.numerics.rowwise.program", None)
        lower, upper = model.predict_interval(x)
    assert np.all((lower < model.predict(x)) & (model.predict(x) < upper))
    assert len(pickle.dumps(model)) < size + 100
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(x), model.predict(x))


def test_forty_thousand_traced_points_get_the_right_answers(float64):
    """At that size jaxlib 0.10.2 miscompiles the sum of squares of a product with three columns."""
    model = jnll.load(FORMATS / "v2-gradients.jnll")
    x = model.space.inputs(np.random.default_rng(0).random((40_000, 2)))
    found = jax.jit(lambda model, x: model.predict(x))(model, x)
    np.testing.assert_allclose(found, model.predict(x), atol=1e-6 * np.ptp(model.samples.y))


@pytest.mark.parametrize("shape", [(3, 5), (2, 40_000)])
def test_random_numbers_are_the_same_traced_or_not(shape):
    key = jax.random.key(1)
    numbers = standard_normal(key, shape, like=None)
    np.testing.assert_allclose(standard_normal(key, shape, like=jnp.zeros(())), numbers, atol=1e-4)
    assert len(np.unique(numbers)) > 0.99 * numbers.size


@pytest.mark.parametrize("points", [50, 400])
def test_the_root_of_a_singular_correlation(points):
    x, sizes = np.linspace(0, 1, points), np.append(0, np.geomspace(0.01, 1, points - 1))
    correlation = np.exp(-((x[:, None] - x) ** 2) / 0.1)
    root = correlation_root(sizes[:, None] * correlation * sizes)
    np.testing.assert_allclose((root @ root.T)[1:, 1:], correlation[1:, 1:], atol=1e-6)
    np.testing.assert_allclose((root @ root.T)[0], np.arange(points) == 0, atol=1e-6)


@pytest.mark.parametrize(("quota", "most"), [("50000 100000", 1), ("250000 100000", 3), ("max 100000", 8)])
def test_a_containers_quota_limits_the_cores(quota, most, tmp_path, monkeypatch):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(cores, "QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    assert cores.cores() == most


def test_limits_on_blas_that_overlap_leave_the_users_own():
    def counts():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    first, second = cores.blas_threads(1), cores.blas_threads(1)
    with cores.blas_threads(2), threadpool_limits(2):
        before = counts()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == before == {2}
