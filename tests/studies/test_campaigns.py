import csv
import multiprocessing
import runpy
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
import pytest
from distributed import Client

import jnll
from benchmarks.common import DOCS

BOX = {"a": (-1, 1), "b": (-1, 1), "c": (-1, 1)}
SLOW = """
import sys, time, jnll
from concurrent.futures import ThreadPoolExecutor

def simulate(x):
    time.sleep(0.3)
    return x["a"] + x["b"] ** 2

jnll.campaign(simulate, dict.fromkeys("abc", (-1, 1)), 24, first=24, table=sys.argv[1], executor=ThreadPoolExecutor(2))
"""


def rows(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file))


def points(path):
    return [tuple(float(row[name]) for name in BOX) for row in rows(path)]


def test_a_limit_and_crashes(tmp_path):
    def simulate(x):
        if x["c"] > 0.6:
            raise RuntimeError("=mesh\ntangled")
        return {"cost": x["a"] + x["b"] + 0.5 * x["c"], "size": x["a"] ** 2 + x["b"] ** 2 + x["c"] ** 2}

    path = tmp_path / "runs.csv"
    best, model = jnll.campaign(simulate, BOX, 23, minimize="cost", subject_to="size <= 0.8", table=path, first=19)
    assert best["size"] <= 0.8 and best["cost"] == pytest.approx(-1.5 * 0.8**0.5, abs=0.02)
    failed = [i for i, row in enumerate(rows(path)) if row["failure"]]
    assert len(rows(path)) == 23 and 3 <= len(failed) == len(model.samples.failed) and max(failed) < 19
    samples = jnll.read_table(path, target="cost,size", skip_failed=True)
    np.testing.assert_array_equal(np.hstack([samples.x, samples.y]), np.hstack([model.samples.x, model.samples.y]))
    np.testing.assert_array_equal(samples.failed, model.samples.failed)


def test_gradients_on_a_dask_cluster(tmp_path):
    def simulate(x):
        x = np.array([*x.values()]) - 0.3
        return np.sum(np.cosh(x)), np.sinh(x)

    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        settings = {"executor": client.get_executor(), "table": tmp_path / "runs.csv", "batch": 2, "first": 17}
        best, model = jnll.campaign(simulate, BOX, 20, minimize=True, **settings)
    assert best["y"] < 3 + 1e-5 and len(set(points(tmp_path / "runs.csv"))) == 20
    np.testing.assert_array_equal(jnll.read_table(tmp_path / "runs.csv").grad, np.sinh(model.samples.x - 0.3))


def test_a_kill_loses_and_repeats_no_run(tmp_path):
    path, calls = tmp_path / "runs.csv", []
    with subprocess.Popen([sys.executable, "-c", SLOW, path]) as child:
        while child.poll() is None and not (path.exists() and len(rows(path)) >= 5):
            time.sleep(0.02)
        child.send_signal(signal.SIGKILL)
    before = points(path)
    with open(path, "a") as file:
        file.write("0.5,0.2")
    with pytest.warns(jnll.JnllWarning, match="cut off"):
        jnll.campaign(lambda x: calls.append(x) or x["a"] + x["b"] ** 2, BOX, 24, first=24, table=path)
    assert 5 <= len(before) == 24 - len(calls) < 24 and points(path)[: len(before)] == before
    assert sorted(points(path)) == sorted(map(tuple, jnll.design(BOX, 24)))


def test_mistakes_stop_it_early(tmp_path):
    with pytest.raises(jnll.InputError, match="Every run has failed, the last with KeyError: 'd'"):
        jnll.campaign(lambda x: x["d"], BOX, 100)
    with pytest.raises(jnll.InputError, match="no column named 'mas'"):
        jnll.campaign(lambda x: {"mass": x["a"]}, BOX, minimize="mas", table=tmp_path / "runs.csv")
    assert len(rows(tmp_path / "runs.csv")) == 1
    with pytest.raises(jnll.InputError, match="must have one column for each of p"):
        jnll.campaign(lambda x: 0, {"p": (0, 1)}, table=tmp_path / "runs.csv")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(Exception, match=r"local object|pickle"),
    ):
        jnll.campaign(lambda x: 0, BOX, executor=pool, table=tmp_path / "other.csv")
    assert not (tmp_path / "other.csv").exists()


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not on the path")
@pytest.mark.slow
def test_calculix_finds_the_lightest_beam(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(str(DOCS / "examples" / "beam.py"), run_name="__main__")
    sizes = [np.linspace(*example["BOUNDS"][name], 41) for name in ("width", "height", "wall")]
    width, height, wall = np.array(list(product(*sizes))).T
    inertia = (width * height**3 - (width - 2 * wall) * (height - 2 * wall) ** 3) / 12
    lightest = min(  # by Euler and Bernoulli
        np.min(
            2e3 * density * wall * (width + height - 2 * wall), where=1e12 / (3 * modulus * inertia) <= 5, initial=99
        )
        for modulus, density in example["MATERIALS"].values()
    )
    assert example["best"]["sag"] <= 5 and example["best"]["mass"] == pytest.approx(lightest, rel=0.04)
