import csv
import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from threading import Timer

import numpy as np
import pandas as pd
import pytest
from distributed import Client

import jnll
from jnll.io import run_log
from tests.campaigns.studies import until
from tests.support import dying, with_jax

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


@pytest.mark.full_effort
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


@pytest.mark.slow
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
    with pytest.raises(jnll.InputError, match="Is it 'mass'"):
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


def plane(x):
    return 1000 * (2 + x["a"] + 0.5 * x["b"] - 0.2 * x["c"])


def filled(simulate, path, budget=8, bounds=BOX, **settings):
    """A campaign that only runs its first design."""
    return jnll.campaign(simulate, bounds, budget, first=8, table=path, **settings)


def test_a_second_campaign_on_one_table_is_refused(tmp_path):
    def simulate(x):
        with pytest.raises(jnll.InputError, match="Another campaign"):
            filled(plane, tmp_path / "runs.csv")
        return plane(x)

    assert len(filled(simulate, tmp_path / "runs.csv").model.samples) == 8


@pytest.mark.parametrize(
    "saved",
    [
        lambda path: pd.read_csv(path)[["y", "c", "failure", "b", "a"]].to_csv(index=False, float_format="%.4g"),
        lambda path: "".join(path.read_text().splitlines(keepends=True)[:2]),
        lambda path: path.read_text().rstrip(),
        lambda path: "not a table",
    ],
    ids=["swapped and rounded", "older copy", "no last newline", "ruined"],
)
def test_saving_the_table_from_a_spreadsheet_loses_no_run(tmp_path, saved):
    path = tmp_path / "runs.csv"

    def simulate(x):
        if path.exists() and len(rows(path)) == 4:
            path.write_text(saved(path))
        return plane(x)

    with pytest.warns(jnll.JnllWarning, match="was changed while the campaign ran"):
        filled(simulate, path)
    assert points(path) == list(map(tuple, jnll.design(BOX, 8)))
    assert [float(row["y"]) for row in rows(path)] == [plane(dict(zip(BOX, x, strict=True))) for x in points(path)]


@pytest.mark.parametrize(
    "saved",
    [
        lambda frame: frame.assign(y=frame.y.map("{:,.2f}".format)).to_csv(index=False),
        lambda frame: frame.to_csv(index=False, sep=";", decimal=","),
        lambda frame: frame.to_csv(index=False) + ",,,,\n,,,,\n",
        lambda frame: frame.to_csv(index=False, float_format="%.4g"),
    ],
    ids=["thousands", "semicolons", "empty rows", "rounded"],
)
def test_it_resumes_from_a_table_in_any_form(tmp_path, saved):
    path, calls = tmp_path / "runs.csv", []
    frame = pd.DataFrame(jnll.design(BOX, 8)[:6], columns=list(BOX))
    path.write_text(saved(frame.assign(y=plane(frame), failure="")))
    model = filled(lambda x: calls.append([*x.values()]) or plane(x), path).model
    assert calls == jnll.design(BOX, 8)[6:].tolist() and model.samples.failed is None
    np.testing.assert_allclose(model.samples.y[:6], plane(frame), rtol=1e-3)


def test_resuming_with_other_bounds(tmp_path):
    filled(plane, tmp_path / "runs.csv")
    assert filled(plane, tmp_path / "runs.csv", bounds=BOX | {"a": (0, 1)}, minimize=True).best["a"] >= 0
    with pytest.raises(jnll.InputError, match="c is an input of the runs"):
        filled(plane, tmp_path / "runs.csv", bounds={"a": (-1, 1), "b": (-1, 1)})


def test_a_run_that_kills_its_worker_or_exits_is_a_failed_run(tmp_path):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        filled(dying, tmp_path / "runs.csv", executor=pool, batch=2)
    failures = [row["failure"] for row in sorted(rows(tmp_path / "runs.csv"), key=lambda row: float(row["a"]))]
    assert failures == ["SystemExit: 1", *[""] * 6, "Its worker process died"]


def test_ctrl_c_keeps_runs_that_an_executor_does_not_call_running(tmp_path):
    class Later(Executor):
        """As Dask's futures, these can be cancelled to the last."""

        started = 0

        def submit(self, run):
            self.started += 1
            if self.started == 3:
                raise KeyboardInterrupt
            future = Future()
            Timer(0.3, lambda: future.cancelled() or future.set_result(run())).start()
            return future

    with pytest.raises(KeyboardInterrupt):
        filled(plane, tmp_path / "runs.csv", executor=Later())
    assert len(rows(tmp_path / "runs.csv")) == 2


def test_a_table_that_another_program_holds_open(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "The file is in use")

    with monkeypatch.context() as patch, pytest.warns(jnll.JnllWarning, match=r"runs\.unsaved\.csv"):
        patch.setattr(run_log, "PAUSES", (0,))
        patch.setattr(run_log.RunLog, "_save", refuse)
        filled(plane, tmp_path / "runs.csv", budget=8)
    filled(lambda x: pytest.fail("a run was repeated"), tmp_path / "runs.csv")
    assert len(rows(tmp_path / "runs.csv")) == 8 and not (tmp_path / "runs.unsaved.csv").exists()


def test_more_budget_than_designs_with_a_list_of_numbers_and_a_fixed_input():
    bounds = {"gauge": [0.8, 1, 2.5], "plies": range(2, 5), "c": (0, 1)}
    with pytest.warns(jnll.JnllWarning, match="All 9 designs"):
        best, _ = jnll.campaign(lambda x: x["gauge"] - x["plies"] * x["c"], bounds, 12, minimize=True, fixed={"c": 0.5})
    assert best == {"gauge": 0.8, "plies": 4, "c": 0.5, "y": -1.2}


def test_a_series_of_derivatives_goes_by_name(tmp_path):
    def simulate(x):
        if (tmp_path / "runs.csv").exists():
            raise KeyboardInterrupt
        return 1.0, pd.Series({"c": 3.0, "a": 1.0, "b": 2.0})

    with pytest.raises(KeyboardInterrupt):
        filled(simulate, tmp_path / "runs.csv")
    assert [rows(tmp_path / "runs.csv")[0][f"dy/d{name}"] for name in "abc"] == ["1.0", "2.0", "3.0"]


@pytest.mark.full_effort
def test_a_search_says_that_it_has_converged_and_looks_elsewhere(tmp_path):
    with pytest.warns(jnll.JnllWarning, match="has converged"):
        best, model = filled(plane, None, budget=13, minimize=True)
    assert [best[name] for name in BOX] == [-1, -1, 1]
    assert np.sort(np.abs(model.samples.x - [-1, -1, 1]).max(axis=1))[1] > 0.1


INTERRUPTED = """
import multiprocessing, subprocess, sys, jnll
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

def simulate(x):
    subprocess.run(["sh", "-c", f"echo >> {sys.argv[1]}.calls; sleep 1"], check=True)
    return x["a"]

fork = multiprocessing.get_context("fork")
pool = ProcessPoolExecutor(2, fork) if sys.argv[2] == "processes" else ThreadPoolExecutor(2)
jnll.campaign(simulate, dict.fromkeys("abc", (-1, 1)), 24, first=24, table=sys.argv[1], executor=pool, batch=2)
"""


@pytest.mark.parametrize(("pool", "saved"), [("processes", 4), ("threads", 2)])
def test_a_terminals_ctrl_c_makes_no_failed_run(tmp_path, pool, saved):
    path, calls = tmp_path / "runs.csv", tmp_path / "runs.csv.calls"
    with subprocess.Popen([sys.executable, "-c", INTERRUPTED, path, pool], start_new_session=True) as child:
        until(lambda: calls.exists() and len(calls.read_text()) >= 4)
        os.killpg(child.pid, signal.SIGINT)
    assert len(rows(path)) >= saved and not any(row["failure"] for row in rows(path))


def test_a_ctrl_c_just_as_a_run_is_submitted_does_not_lose_it(tmp_path):
    class Interrupted(ThreadPoolExecutor):
        def submit(self, function):
            (future := super().submit(function)).result()
            signal.raise_signal(signal.SIGINT)
            return future

    with Interrupted() as pool, pytest.raises(KeyboardInterrupt):
        jnll.campaign(lambda x: x["a"], BOX, 8, table=tmp_path / "runs.csv", executor=pool)
    assert len(rows(tmp_path / "runs.csv")) == 1


@pytest.mark.filterwarnings("ignore:.*fork")
def test_jax_in_a_forked_pool_is_refused():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(jnll.InputError, match="spawn"),
    ):
        jnll.campaign(with_jax, BOX, executor=pool, batch=1)
