"""Kills, time-outs and full disks lose no run, and leave nothing running."""

import errno
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress

import fasteners
import numpy as np
import psutil
import pytest

import jnll
from jnll.campaigns import solver, supervisor
from tests.campaigns.studies import NO_GRADIENT, SOLVER, calls, command, edit, processes, rows, run, until

WITH_RANKS = """
import os, signal, subprocess, sys, time
if len(sys.argv) == 1:
    signal.signal(signal.SIGTERM, lambda *_: open("told", "w") and sys.exit())
    open("ready", "w")
    time.sleep(600)
subprocess.run(["sh", "-c", f"{sys.executable} -S solver.py &"], start_new_session=True)
time.sleep(600)
"""
SLEEPY = (
    SOLVER.replace("while os", "time.sleep(600 if a > 0.95 else 0.4 * a)\nwhile os")
    + 'print(a, file=open("../../ended.txt", "a"))\n'
)
# A campaign in a process that forks itself, so that each start is at once.
AGAIN_AND_AGAIN = """
import os, signal, sys
from pathlib import Path
from tests.campaigns.studies import run

path = Path(sys.argv[1])
for line in sys.stdin:
    if child := os.fork():
        os.waitpid(child, 0)
        print("ended", flush=True)
        continue
    os.setsid()
    signal.signal(signal.SIGINT, signal.default_int_handler)
    print(os.getpid(), flush=True)
    os.dup2(2, 1)
    try:
        run(path)
    finally:
        os._exit(0)
"""


def campaign(path):
    return subprocess.Popen([sys.executable, "-m", "jnll", "campaign", path], start_new_session=True)


def supervisors(path):
    return [one for one in processes(path) if supervisor.__file__ in (one.info["cmdline"] or ())]


def test_a_time_out_ends_processes_that_have_left_their_group(study):
    path = study(("time_limit = 30", "time_limit = 2"), solver=WITH_RANKS)
    assert "passed the time limit" in command(path, "--check", code=1)
    until(lambda: not processes(path))
    folder = path.parent / "wing-runs" / "run-0001"
    assert (folder / "told").exists() == (folder / "ready").exists()


def test_a_solver_whose_supervisor_was_killed_gets_no_second_one_beside_it(study):
    path = study(("at_once = 2", ""), ("budget = 8", "budget = 5"), solver=SOLVER + "print(*os.environ)")
    (path.parent / "hold").touch()
    with campaign(path) as first:
        until(lambda: calls(path))
        (old,) = supervisors(path)[0].children()
        supervisors(path)[0].kill()
        until(lambda: len(calls(path)) == 2)
        assert not old.is_running() or old.status() == psutil.STATUS_ZOMBIE
        assert {name for name in supervisors(path)[0].environ() if "JAX_" in name} <= set(os.environ)
        first.kill()
    assert "Stopped 1 run." in command(path, "--stop")
    until(lambda: not processes(path))
    (path.parent / "hold").unlink()
    assert [row["failure"] for row in run(path)] == [""] * 5 and len(calls(path)) == 7


def test_a_disk_that_fills_as_a_run_ends(study, monkeypatch):
    path = study(("at_once = 2", ""))
    command(path, "--check")
    folder = path.parent / "wing-runs" / "run-0001"
    (folder / "ended.json").unlink()

    def fill_the_disk(*_):
        monkeypatch.setattr(type(folder), "open", refusing(type(folder).open))
        monkeypatch.setattr(supervisor, "has_room", lambda _: False)
        monkeypatch.setattr(solver, "has_room", lambda _: False)

    def refusing(real):
        def open_to_read(self, mode="r", *arguments, **settings):
            if set(mode) & set("wa+"):
                raise OSError(errno.ENOSPC, "No space left on device")
            return real(self, mode, *arguments, **settings)

        return open_to_read

    monkeypatch.setattr(supervisor, "_run", fill_the_disk)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    supervisor.supervise(folder)
    assert "No space left" in command(path, code=2)
    monkeypatch.undo()
    assert [row["failure"] for row in run(path)] == [""] * 8 and len(calls(path)) == 8


def test_a_run_that_failed_on_a_full_disk_is_run_again(study):
    path = study()
    command(path, "--check")
    ending = path.parent / "wing-runs" / "run-0001" / "ended.json"
    edit(ending, ("null", '"It exited"'), ("false", "true"))
    assert [row["failure"] for row in run(path)] == [""] * 8 and len(calls(path)) == 9


def test_the_number_of_a_run_that_is_being_set_up_again_is_not_taken(study):
    path = study()
    (path.parent / "wing-runs" / "run-0001.try-1").mkdir(parents=True)
    assert "run-0002" in command(path, "--check")


def test_a_file_system_without_locks(study, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fasteners.InterProcessLock, "trylock", refuse, raising=False)
    monkeypatch.setattr("fcntl.lockf", refuse)
    with pytest.raises(jnll.InputError, match="has no locks"):
        run(study())


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the size of files in another process")
@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow), pytest.param(2, marks=pytest.mark.slow)])
def test_faults_at_random_moments(study, seed):
    changes = ("budget = 8", f"budget = 20\nfirst = 20\nseed = {seed}"), ("time_limit = 30", "time_limit = 3")
    path, rng = study(NO_GRADIENT, *changes, solver=SLEEPY), np.random.default_rng(seed)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
    orphans = set()
    with subprocess.Popen([sys.executable, "-c", AGAIN_AND_AGAIN, path], **pipes) as starter:
        for fault in rng.permutation(2 * ["Ctrl-C", "kill", "full disk", "shutdown"]):
            print(file=starter.stdin)
            process = psutil.Process(int(starter.stdout.readline()))
            time.sleep(rng.uniform(0, 1.2))
            with suppress(psutil.Error, ProcessLookupError):
                if fault == "full disk":
                    table = path.with_suffix(".csv")
                    process.rlimit(psutil.RLIMIT_FSIZE, (table.stat().st_size + 20 if table.exists() else 20,) * 2)
                    time.sleep(0.5)
                os.killpg(process.pid, signal.SIGINT if fault == "Ctrl-C" else signal.SIGKILL)
                for one in supervisors(path) if fault == "shutdown" else ():
                    orphans.add(one.info["cmdline"][-1].rpartition("/")[2])
                    one.kill()
            assert starter.stdout.readline() == "ended\n"
        starter.stdin.close()

    found = run(path)
    until(lambda: not processes(path))
    ended = (path.parent / "ended.txt").read_text().split()
    assert len({row["a"] for row in found}) == len(found) == 20 and set(ended) <= {row["a"] for row in found}
    for row in found:
        if float(row["a"]) > 0.95:
            assert "passed the time limit" in row["failure"]
        else:
            assert float(row["drag"]) == pytest.approx(float(row["a"]) + 2 * float(row["b"])), row
            assert ended.count(row["a"]) == 1 or row["folder"] in orphans  # whose exit status nobody saw
    assert rows(path) == found
