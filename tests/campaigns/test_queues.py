"""Studies on a real Slurm."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from jnll.campaigns import queues, supervisor
from jnll.campaigns.schedulers import JobState, Slurm
from jnll.campaigns.study import checked
from jnll.campaigns.study_file import Study
from tests.campaigns import slurm
from tests.campaigns.studies import SOLVER, calls, command, on_queue, processes, run, status, until

TELLS = SOLVER + 'print("cores", *map(os.environ.get, ["SLURM_NTASKS", "OMP_NUM_THREADS", "MODULE"]))\n'


def jobs(*flags):
    return subprocess.check_output(["squeue", "--noheader", "--format=%i", *flags], text=True).split()


@contextmanager
def limited(setting, *afterwards):
    """The main partition."""
    subprocess.run(["scontrol", "update", "PartitionName=main", setting], check=True)
    try:
        yield
    finally:
        subprocess.run(["scontrol", "update", "PartitionName=main", *afterwards], check=True)


@pytest.fixture(scope="module")
def daemons():
    if not all(map(shutil.which, slurm.PROGRAMS)):
        pytest.skip("Slurm is not installed. Debian has it as slurm-wlm.")
    with tempfile.TemporaryDirectory() as folder, slurm.running(Path(folder)) as settings:
        yield settings


@pytest.fixture
def queue(daemons, monkeypatch):
    monkeypatch.setenv("SLURM_CONF", str(daemons))
    monkeypatch.setattr(queues, "POLL", 0.3)


def test_jobs_have_their_cores_and_outlive_a_killed_campaign_and_one_is_cancelled(queue, study):
    options = """cores = 2, memory = "100MB", job_script_prologue = ["export MODULE='a b'"]"""
    path = study(on_queue(options), ("budget = 8", "budget = 5"), ("at_once = 2", "at_once = 5"), solver=TELLS)
    (path.parent / "hold").touch()
    with subprocess.Popen([sys.executable, "-m", "jnll", "campaign", path], start_new_session=True) as first:
        until(lambda: len(calls(path)) == 4 and len(list(path.parent.glob("*/*/queued-as.txt"))) == 5)
        assert not psutil.Process(first.pid).net_connections()
        os.killpg(first.pid, signal.SIGKILL)
    said = command(path, "--status")
    assert "Running      4:" in said and "Queued       1:" in said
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
        ('walltime = "1-00:00:00"', "never start run 1: Partition"),  # Config at first, and then TimeLimit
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


def test_an_odd_path_a_prologue_that_ends_in_a_false_test_and_a_hidden_partition(queue, study, monkeypatch):
    prologue = '["export MODULE=solver", "[ -d /opt/absent ] && export MODULE=other"]'
    options = f'queue = "unlisted", job_script_prologue = {prologue}'
    path = study(on_queue(options), solver=TELLS, within="my wing's #2 at 100%j")
    (path.parent / "hold").touch()
    for name in ("SQUEUE_PARTITION", "SQUEUE_NAMES"):
        monkeypatch.setenv(name, "main")
    with ThreadPoolExecutor(1) as pool:
        check = pool.submit(command, path, "--check")
        until(lambda: calls(path) or check.done())
        (ticket,) = jobs("--partition=unlisted", "--name=run-0001")
        state = queues.Queue(Study.read(path).cluster).states([ticket])[ticket]
        (path.parent / "hold").unlink()
        assert "drag" in check.result() and state.code == "R"
    folder = path.parent / "wing-runs" / "run-0001"
    assert "cores 1 1 solver" in (folder / "stdout.log").read_text() and (folder / "queue.log").exists()


def test_why_a_job_waits_is_shown_and_one_cancelled_then_is_no_run(queue, study):
    path = study(on_queue(""), ("budget = 8", "budget = 5"), ("at_once = 2", "at_once = 5"))
    with ThreadPoolExecutor(1) as pool, limited("State=DOWN", "State=UP"):
        campaign = pool.submit(run, path)
        until(lambda: status(path).get("Queued", "").count("(PartitionDown)") == 5)
        (ticket,) = jobs("--name=run-0003")
        until(lambda: f"Run 3 waits as job {ticket}: PartitionDown" in path.with_suffix(".log").read_text())
        subprocess.run(["scancel", ticket], check=True)
        until(lambda: campaign.done() or jobs("--name=run-0003") not in ([], [ticket]))
    assert sorted((row["folder"], row["failure"]) for row in campaign.result()) == [
        (f"run-000{n}", "") for n in range(1, 6)
    ]


def test_a_job_outwaits_a_partition_that_lacks_nodes(queue, study):
    path = study(on_queue(""))
    said = []
    with ThreadPoolExecutor(1) as pool, limited("State=DOWN", "State=UP", "MinNodes=0"):
        check = pool.submit(checked, Study.read(path), say=said.append)
        until(jobs)
        subprocess.run(["scontrol", "update", "PartitionName=main", "State=UP", "MinNodes=2"], check=True)
        until(lambda: check.done() or any("PartitionNodeLimit" in line for line in said))
    assert "drag" in check.result()[0]


def test_a_job_that_is_cancelled_again_and_again_stops_the_campaign_and_spends_nothing(queue, study):
    path = study(on_queue('job_extra_directives = ["--hold"]'), ("at_once = 2", ""))
    with ThreadPoolExecutor(1) as pool:
        campaign = pool.submit(command, path, code=2)
        until(lambda: subprocess.run(["scancel", "--name=run-0001"], check=True) and campaign.done())
    assert "run 1 did not start" in campaign.result() and status(path)["Done"] == "0 of 8 runs"


def test_the_causes_outlast_slurms_records(queue, study, monkeypatch):
    """Slurm forgets a job five minutes after its end, so a campaign that resumes has only the log."""
    monkeypatch.setattr(Slurm, "states", lambda _, tickets: {one: JobState() for one in jobs() if one in tickets})
    path = study(on_queue(""))
    (path.parent / "hold").touch()
    with ThreadPoolExecutor(1) as pool:
        check = pool.submit(checked, Study.read(path))
        until(lambda: calls(path))
        subprocess.run(["scancel", *jobs()], check=True)
        assert check.result()[0]["failure"] == "The queue's job was cancelled"


@pytest.fixture
def other_cluster(tmp_path, monkeypatch):
    """Stand-ins, since clusters and limits need Slurm's database. Job 7 waits on `big`, for the reason in $WHY."""
    scripts = {
        "sbatch": 'case "$*" in *--parsable*) echo "7;big";; *) echo Submitted batch job 7 on cluster big;; esac',
        "squeue": 'case "$*" in *"--clusters big"*) printf "CLUSTER: big\\n7 PD $WHY\\n";; esac',
        "scancel": f'echo "$@" > {tmp_path}/cancelled',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")


@pytest.mark.parametrize(
    "reason",
    [
        "QOSMaxMemoryPerNode",
        "QOSNotAllowed",
        "AccountNotAllowed",
        "QOSMinCpuNotSatisfied",
        "Job's QOS not permitted to use this partition (main allows normal not low)",
    ],
)
def test_a_job_on_another_cluster_that_can_never_start(other_cluster, study, monkeypatch, reason):
    monkeypatch.setenv("WHY", f"main {reason}")
    path = study(on_queue('job_extra_directives = ["-M big"]'))
    assert f"never start run 1: {reason}" in command(path, "--check", code=2)
    assert (path.parent / "cancelled").read_text() == "--clusters big 7\n"


@pytest.mark.parametrize(
    "why",
    [
        "main QOSMaxJobsPerUserLimit",
        "main MaxNodePerAccount",
        "main AssocGrpMemLimit",
        "main ReqNodeNotAvail, Reserved for maintenance",
        "short,long PartitionTimeLimit",
    ],
)
def test_reasons_that_may_pass(other_cluster, monkeypatch, why):
    monkeypatch.setenv("WHY", why)
    assert Slurm().states(["7;big"]) == {"7;big": JobState(code="PD", reason=why.partition(" ")[2])}
