"""Studies on stand-ins for PBS's commands, since no PBS installs from Debian."""

import json
import os
import shlex
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from jnll.campaigns import queues
from jnll.campaigns.study import checked
from jnll.campaigns.study_file import Study
from tests.campaigns.studies import calls, command, on_queue, run, status, until


class Server:
    def __init__(self, folder):
        self.folder = folder
        self.program = [sys.executable, "-S", str(Path(__file__).with_name("pbs.py")), str(folder)]

    def set(self, **settings):
        (self.folder / "draft").write_text(json.dumps(settings))
        (self.folder / "draft").replace(self.folder / "server.json")

    def do(self, *words):
        subprocess.run([*self.program, *words], check=True)

    def jobs(self):
        return [json.loads(path.read_text()) for path in sorted(self.folder.glob("*.job"))]


@pytest.fixture
def pbs(tmp_path_factory, monkeypatch):
    server = Server(tmp_path_factory.mktemp("pbs"))
    server.set()
    for name in ("qsub", "qstat", "qdel"):
        (server.folder / name).write_text(f'#!/bin/sh\nexec {shlex.join(server.program)} {name} "$@"\n')
        (server.folder / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{server.folder}:{os.environ['PATH']}")
    monkeypatch.setattr(queues, "POLL", 0.2)
    monkeypatch.setattr(queues, "LOOK", 0.1)
    return server


def test_a_job_has_its_runs_name_and_its_requests(pbs, study):
    options = 'cores = 4, memory = "2GB", walltime = "08:00:00", queue = "short", job_extra_directives = ["-m n"]'
    assert "drag" in command(study(on_queue(options, "pbs"), within="my wing's study"), "--check")
    (job,) = pbs.jobs()
    assert job["Job_Name"] == "run-0001" and job["words"][-4:] == ["-q", "short", "-m", "n"]
    assert {"-V", "select=1:ncpus=4:mpiprocs=4:mem=2000000000", "walltime=28800"} <= set(job["words"])


@pytest.mark.parametrize(
    ("history", "code", "message", "cause"),
    [
        (True, "-29", "", "at its walltime"),
        (True, "-27", "", "for want of memory"),
        (True, "-25", "", "limit of cores"),
        (True, "271", "", "was cancelled"),
        (True, "271", "=>> PBS: job killed: walltime 79 exceeded limit 60", "at its walltime"),
        (False, "-29", "=>> PBS: job killed: walltime 79 exceeded limit 60", "at its walltime"),
        (False, "-27", "=>> PBS: job killed: mem 2097152kb exceeded limit 1048576kb", "for want of memory"),
    ],
)
def test_a_job_that_pbs_kills_fails_once_with_the_cause(pbs, study, history, code, message, cause):
    pbs.set(history=history)
    path = study(on_queue("", "pbs"))
    (path.parent / "hold").touch()
    with ThreadPoolExecutor(1) as pool:
        check = pool.submit(checked, Study.read(path))
        until(lambda: calls(path))
        pbs.do("kill", "1.head", code, message)
        until(lambda: check.done() or len(pbs.jobs()) > 1)
        (path.parent / "hold").unlink()
        assert cause in check.result()[0]["failure"] and len(calls(path)) == 1


@pytest.mark.parametrize("history", [False, True])
def test_one_forgotten_job_among_many_and_a_server_that_is_down(pbs, study, history):
    settings = {"history": history, "purged": ["2.head"]}
    pbs.set(**settings, comment="Not Running: Insufficient amount of resource: ncpus (R: 1 A: 0 T: 128)")
    path = study(on_queue("", "pbs"), ("budget = 8", "budget = 5"))
    with ThreadPoolExecutor(1) as pool:
        campaign = pool.submit(run, path)
        until(
            lambda: (
                status(path).get("Queued", "").count("Insufficient amount of resource: ncpus (R: 1 A: 0 T: 128)") == 2
            )
        )
        pbs.set(**settings, is_down=True)
        until(lambda: "cannot connect" in path.with_suffix(".log").read_text())
        assert len(pbs.jobs()) == 2
        pbs.do("qdel", "2.head")
        pbs.set(**settings)
        until(lambda: len(calls(path)) == 4)
        pbs.do("execute", "1.head")
        assert [row["failure"] for row in campaign.result()] == [""] * 5 and len(pbs.jobs()) == 6


def test_a_job_that_can_never_run_stops_the_campaign(pbs, study):
    pbs.set(comment="Can Never Run: Insufficient amount of resource: ncpus (R: 4096 A: 128 T: 128)")
    assert "never start run 1: Can Never Run" in command(study(on_queue("", "pbs")), "--check", code=2)
    assert [job["job_state"] for job in pbs.jobs()] == ["F"]


def test_a_job_that_dies_before_the_solver_shows_its_log(pbs, study):
    path = study(on_queue('job_script_prologue = ["echo no licence; exit 1"]', "pbs"))
    assert "no licence" in command(path, "--check", code=2) and len(pbs.jobs()) == 1
