"""Studies on a real Slurm."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil
import pytest

from jnll.campaigns import queues, supervisor
from jnll.campaigns.folders import RunFolder
from jnll.campaigns.study_file import Study
from tests.campaigns import slurm
from tests.campaigns.studies import SOLVER, calls, command, processes, run, until

TELLS = SOLVER + 'print("cores", *map(os.environ.get, ["SLURM_NTASKS", "OMP_NUM_THREADS", "MODULE"]))\n'


def on_queue(options, kind="slurm"):
    return "[aim]", f'[cluster]\nqueue = "{kind}"\noptions = {{{options}}}\n[aim]'


def jobs(*flags):
    return subprocess.check_output(["squeue", "--noheader", "--format=%i", *flags], text=True).split()


@pytest.fixture(scope="module")
def daemons():
    if not all(map(shutil.which, slurm.PROGRAMS)):
        pytest.skip("Slurm is not installed. Debian has it as slurm-wlm.")
    with tempfile.TemporaryDirectory() as folder, slurm.running(Path(folder)) as settings:
        yield settings


@pytest.fixture
def queue(daemons, monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_CONF", str(daemons))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setattr(queues, "POLL", 0.3)


def test_jobs_have_their_cores_and_outlive_a_killed_campaign_and_one_is_cancelled(queue, study):
    options = """cores = 2, memory = "100MB", job_script_prologue = ["export MODULE='a b'"]"""
    path = study(on_queue(options), ("budget = 8", "budget = 5"), ("at_once = 2", "at_once = 5"), solver=TELLS)
    (path.parent / "hold").touch()
    with subprocess.Popen([sys.executable, "-m", "jnll", "campaign", path], start_new_session=True) as first:
        until(lambda: len(calls(path)) == 4 and len(list(path.parent.glob("*/*/queued-as.txt"))) == 5)
        assert not psutil.Process(first.pid).net_connections()
        os.killpg(first.pid, signal.SIGKILL)
    status = command(path, "--status")
    assert "Running      4:" in status and "Queued       1:" in status
    subprocess.run(["scancel", jobs("--states=running")[0]], check=True)
    until(lambda: len(calls(path)) == 5)
    (path.parent / "hold").unlink()

    found = run(path)
    assert sorted(row["failure"] for row in found) == [""] * 4 + ["The queue's job was cancelled"]
    assert sorted(calls(path)) == sorted(row["a"] for row in found)
    folder = next(row["folder"] for row in found if not row["failure"])
    assert "cores 2 2 a b" in (path.parent / "wing-runs" / folder / "stdout.log").read_text()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ('queue = "nowhere"', "Invalid partition name"),
        ('walltime = "1-00:00:00"', "PartitionTimeLimit"),
        ('python = "/no/python"', "before the solver began"),
    ],
)
def test_a_rejected_job_stops_the_campaign(queue, study, options, message):
    path = study(on_queue(options), ("at_once = 2", ""))
    assert message in command(path, code=2) and not calls(path)
    until(lambda: not jobs())


def test_a_job_that_runs_out_of_time(queue, study):
    path = study(on_queue('walltime = "00:00:02"'))
    (path.parent / "hold").touch()
    assert "passed the time limit of 2 s" in command(path, "--check", code=1)
    until(lambda: not processes(path))


@pytest.mark.slow
def test_a_job_that_the_queue_itself_ends_at_its_walltime(queue, study):
    path = study(on_queue('job_extra_directives = ["--time 1"]'), ("time_limit = 30", ""))
    (path.parent / "hold").touch()
    assert "The queue ended it at its walltime" in command(path, "--check", code=1)


def test_a_job_that_dies_is_submitted_again(queue, study):
    path = study(on_queue(""))
    (path.parent / "hold").touch()
    with ThreadPoolExecutor(1) as pool:
        check = pool.submit(command, path, "--check")
        until(lambda: calls(path))
        next(one for one in processes(path) if one.info["cmdline"][2:3] == [supervisor.__file__]).kill()
        until(lambda: len(calls(path)) == 2)
        (path.parent / "hold").unlink()
        assert "drag" in check.result()


def test_the_script_for_pbs(study, tmp_path, monkeypatch):
    """No PBS installs from Debian, so a stand-in for `qsub` keeps what it is given, and refuses it."""
    (tmp_path / "qsub").write_text(f'#!/bin/sh\necho "$@" > {tmp_path}/given; cat "$3" >> {tmp_path}/given; exit 1\n')
    (tmp_path / "qsub").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(tmp_path))
    path = study(on_queue('cores = 4, walltime = "08:00:00", job_extra_directives = ["-m n"]', "pbs"))
    assert "The queue did not take run-0001" in command(path, "--check", code=2)
    given = (tmp_path / "given").read_text()
    assert given.startswith("-m n ") and "ncpus=4" in given and "walltime=8:0" in given
    assert not RunFolder.all_in(Study.read(path).beside("-runs"))[0].has_begun()
