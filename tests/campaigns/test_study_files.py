import csv
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from distributed import Client

import jnll
from benchmarks.common import DOCS
from jnll.campaigns.study import _queue, carried_out, checked
from jnll.campaigns.study_file import Study
from jnll.cli import main

SOLVER = """
import json, os, sys, time
a, label = float(sys.argv[1]), sys.argv[2]
b = float(open("deck.txt").read().split()[-1])
with open("../../calls.txt", "a") as calls:
    print(a, file=calls)
while os.path.exists("../../hold") or (label == "slow" and a > 0.875):
    time.sleep(0.05)
if label == "slow" and a < 0.125:
    sys.exit(4)
print(f"step 1: drag = 9\\nstep 2: drag = {a + 2 * b:.12E}".replace("E", "D"))
json.dump({"results": {"slopes": [1, 2], "label": label}}, open("out.json", "w"))
if not (label == "slow" and 0.5 < a < 0.625):
    open("history.csv", "w").write(f"iteration,lift\\n1,0\\n2,{a - b}\\n")
"""
STUDY = f"""
budget = 8
[inputs]
a = [0, 1]
b = {{low = 1, high = 2}}
label = ["$(touch x); `y`"]
[solver]
command = [{sys.executable!r}, "-S", "solver.py", "{{{{a}}}}", "{{{{label}}}}"]
templates = ["deck.txt.template"]
files = ["solver.py"]
time_limit = 30
at_once = 2
[outputs.drag]
pattern = 'drag = (\\S+)'
gradient.a = {{file = "out.json", json = "results.slopes.0"}}
[outputs.lift]
file = "history.csv"
column = "lift"
[aim]
minimize = "drag"
"""


@pytest.fixture
def study(tmp_path):
    def written(*changes):
        text = STUDY
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "solver.py").write_text(SOLVER)
        (tmp_path / "deck.txt.template").write_text("twice {{2 * b:.3f}} once {{ b }}")
        (tmp_path / "wing.toml").write_text(text)
        return tmp_path / "wing.toml"

    return written


NO_GRADIENT = ('gradient.a = {file = "out.json", json = "results.slopes.0"}', "")


def rows(path):
    with open(path.with_suffix(".csv"), newline="") as file:
        return list(csv.DictReader(file))


def calls(path):
    return (path.parent / "calls.txt").read_text().split() if (path.parent / "calls.txt").exists() else []


def until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_a_check_reads_every_kind_of_output_and_no_shell_sees_a_value(study):
    row, folder = checked(Study.read(study(("[aim]", '[outputs.ratio]\nformula = "lift / drag"\n[aim]'))))
    a, b = float(row["a"]), float(row["b"])
    found = [float(row[name]) for name in ("drag", "lift", "ratio", "ddrag/da")]
    np.testing.assert_allclose(found, [a + 2 * b, a - b, (a - b) / (a + 2 * b), 1])
    assert (folder / "deck.txt").read_text() == f"twice {2 * b:.3f} once {b}"
    assert "$(touch x); `y`" in (folder / "out.json").read_text() and not (folder / "x").exists()


def test_the_command_ends_with_a_model_a_table_a_report_and_a_log(study, capsys):
    path = study(NO_GRADIENT, ("$(touch x); `y`", "slow"), ("time_limit = 30", "time_limit = 2"))
    for arguments in (["--check"], []):
        with pytest.raises(SystemExit):
            main(["campaign", str(path), *arguments])
    failures = [row["failure"] for row in sorted(rows(path), key=lambda row: float(row["a"])) if row["failure"]]
    assert [text.removeprefix(sys.executable) for text in failures] == [
        " exited with status 4",
        "No lift: the solver wrote no history.csv",
        " passed the time limit of 2 s",
    ]
    assert "Best run" in capsys.readouterr().out and "Run 8 of 8" in path.with_suffix(".log").read_text()
    assert len(jnll.load(path.with_suffix(".jnll")).samples) == 5 and "What if" in path.with_suffix(".html").read_text()


@pytest.mark.parametrize("sent", [signal.SIGKILL, signal.SIGINT])
def test_runs_outlast_a_kill_and_are_collected(study, sent):
    path = study(NO_GRADIENT)
    (path.parent / "hold").touch()
    with subprocess.Popen([sys.executable, "-m", "jnll", "campaign", path], start_new_session=True) as first:
        until(lambda: len(calls(path)) == 2)
        with pytest.raises(jnll.InputError, match="Another campaign"):
            carried_out(Study.read(path), print)
        os.killpg(first.pid, sent)
    (path.parent / "hold").unlink()
    carried_out(Study.read(path), print)
    assert sorted(calls(path)) == sorted(row["a"] for row in rows(path)) and len(set(calls(path))) == 8


def test_a_dask_worker_is_killed_in_the_middle_of_a_run(study):
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        path = study(NO_GRADIENT, ("[aim]", f'[cluster]\nscheduler = "{client.scheduler.address}"\n[aim]'))
        (path.parent / "hold").touch()
        with ThreadPoolExecutor(1) as pool:
            campaign = pool.submit(carried_out, Study.read(path), print)
            until(lambda: len(calls(path)) == 2)
            os.kill(next(iter(client.run(os.getpid).values())), signal.SIGKILL)
            (path.parent / "hold").unlink()
            assert len(campaign.result().model.samples) == 8
    assert len(calls(path)) == len(set(calls(path))) == 8


@pytest.mark.parametrize(("queue", "directive"), [("slurm", "#SBATCH --cpus-per-task=4"), ("pbs", "ncpus=4")])
def test_a_queues_job_is_one_worker_with_all_its_cores(queue, directive):
    options = {
        "cores": 4,
        "memory": "8GB",
        "scheduler_options": {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"},
    }
    with _queue({"queue": queue, "options": options}, jobs=0) as cluster:
        script = cluster.job_script()
    assert directive in script and script.rsplit("--nthreads", 1)[1].split()[0] == "1"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("time_limit", "timelimit", r"'timelimit' is an unknown key in \[solver\]. Is it 'time_limit'"),
        ("budget = 8", "", "budget is missing"),
        ("budget = 8", "budget = '8'", "cannot be '8'"),
        ('minimize = "drag"', 'minimize = "darg"', "no column named 'darg'"),
        ('minimize = "drag"', 'failure = "drag > 4"', "a needs a distribution"),
        ('"{{a}}"', '"{{alpha}}"', "names 'alpha'"),
        ('"{{a}}"', '"{{a.__class__}}"', "formula"),
        ('"{{a}}"', '"0.5"', "a reaches neither"),
        (r"(\S+)", r"\S+", "exactly one group"),
        ('column = "lift"', "", "lift needs exactly one of"),
        ('["deck.txt.template"]', '{"../deck.txt" = "deck.txt.template"}', "outside the run's folder"),
        ('["solver.py"]', '["mesh"]', "mesh to copy"),
        ("[aim]", "[aim", "In wing.toml: Expected"),
    ],
)
def test_a_mistake_costs_no_run(study, old, new, cause):
    with pytest.raises(jnll.InputError, match=cause):
        Study.read(study((old, new)))


def test_a_study_of_a_failure(study):
    distributions = ("a = [0, 1]\nb = {low = 1, high = 2}", 'a = "normal(0.5, 0.3)"\nb = "normal(1.5, 0.2)"')
    path = study(NO_GRADIENT, distributions, ('minimize = "drag"', 'failure = "drag > 5"'))
    assert carried_out(Study.read(path), print).risk.probability == pytest.approx(1.35e-3, rel=0.05)


@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not on the path")
@pytest.mark.slow
def test_calculix_finds_the_front_of_beam_theory(tmp_path):
    shutil.copytree(DOCS / "examples" / "beam", tmp_path / "beam")
    front, _ = carried_out(Study.read(tmp_path / "beam" / "beam.toml"), print)
    sizes = np.meshgrid(np.linspace(15, 60, 46), np.linspace(40, 120, 41), np.linspace(1.5, 6, 46))
    width, height, wall = map(np.ravel, sizes)
    inertia = (width * height**3 - (width - 2 * wall) * (height - 2 * wall) ** 3) / 12
    masses = 2e3 * np.c_[[7.85e-6, 2.7e-6]] * wall * (width + height - 2 * wall)
    sags = 2e12 / (3 * np.c_[[210e3, 70e3]] * inertia)  # by Euler and Bernoulli
    excess = [run["mass"] / masses[sags <= run["sag"]].min() for run in front]
    assert len(front) >= 10 and np.median(excess) < 1.1
    assert all(run["stress"] <= 120 and run["buckling"] >= 8 for run in front)
