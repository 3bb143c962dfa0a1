"""Runs a solver's commands in one folder, as `python supervisor.py FOLDER`. It outlives the campaign that starts it.

It reads `job.json`, and leaves `ended.json`. Started again, it waits for any first one. If that died, it ends what is
left of the solver, and records that the run was cut short. It imports nothing of jnll, so that it starts at once.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import fasteners
import psutil

JOB, STARTED, ENDED, LOCK = "job.json", ".started", "ended.json", ".lock"
LOGS = "stdout.log", "stderr.log"
MARK = "JNLL_RUN"  # in the solver's environment. It finds processes that have left their parent or their group.
KILLED = "It was killed"
GRACE = 5.0  # seconds between SIGTERM and SIGKILL
RESERVED = 2048  # bytes for the ending, which are taken before the solver can fill the disk
ROOM = 2**16  # bytes that a disk must still take, or it is full


class _Terminated(Exception):
    """The supervisor itself was told to end, as by a queue or a shutdown."""


def supervise(folder: Path) -> None:
    with fasteners.InterProcessLock(folder / LOCK):
        if (folder / ENDED).exists():
            return
        if (folder / STARTED).exists():
            end_all(lambda: _solver_of(folder))
            return _end(folder, KILLED)
        job = json.loads((folder / JOB).read_text(encoding="utf-8"))
        (folder / STARTED).write_text(json.dumps({"failure": None, "pid": os.getpid()}).ljust(RESERVED))
        started = time.monotonic()
        try:
            signal.signal(signal.SIGTERM, _terminate)
            failure = _run(folder, job["commands"], job["time_limit"])
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
        except _Terminated:
            failure = KILLED
        if failure:
            end_all(lambda: _solver_of(folder))
        _end(folder, failure, time.monotonic() - started)


def _run(folder: Path, commands: list[list[str]], time_limit: float | None) -> str | None:
    """Why the commands failed, if they did."""
    deadline = None if time_limit is None else time.monotonic() + time_limit
    environment = os.environ | {MARK: str(folder)}
    with (folder / LOGS[0]).open("wb") as stdout, (folder / LOGS[1]).open("wb") as stderr:
        for command in commands:
            try:
                solver = subprocess.Popen(
                    command, cwd=folder, env=environment, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
                )
                status = solver.wait(deadline and max(deadline - time.monotonic(), 0))
            except (OSError, ValueError) as error:
                return f"{command[0]} could not be started: {error}"
            except subprocess.TimeoutExpired:
                return f"{command[0]} passed the time limit of {time_limit:g} s"
            if abs(status) % 128 == signal.SIGTERM:
                time.sleep(1)  # whoever sent that may be about to end this process too
            if status:
                return command[0] + (
                    f" was killed by signal {-status}" if status < 0 else f" exited with status {status}"
                )
    return None


def _terminate(*_: object) -> None:
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    raise _Terminated


def _end(folder: Path, failure: str | None, seconds: float | None = None) -> None:
    """A success needs no more than the renaming, since the file says so from the start."""
    cause = failure and failure[: RESERVED // 16]
    ending = json.dumps({"failure": cause, "disk_was_full": not has_room(folder), "seconds": seconds})
    with suppress(*[OSError] * (failure is None)), (folder / STARTED).open("r+") as file:
        file.write(ending.ljust(RESERVED))
    (folder / STARTED).replace(folder / ENDED)


def has_room(folder: Path) -> bool:
    """By trying, since a quota does not show in the free space."""
    try:
        with tempfile.TemporaryFile(dir=folder, buffering=0) as probe:
            written = probe.write(os.urandom(ROOM))
            os.fsync(probe.fileno())
        return written == ROOM
    except OSError:
        return False


def _solver_of(folder: Path) -> list[psutil.Process]:
    marked = [one for one in psutil.process_iter(["environ"]) if (one.info["environ"] or {}).get(MARK) == str(folder)]
    return marked + psutil.Process().children()


def end_all(find: Callable[[], Iterable[psutil.Process]]) -> None:
    """SIGTERM to the processes that are found and to their descendants, and later SIGKILL to any that are left."""
    start = time.monotonic()
    told: set[psutil.Process] = set()
    while time.monotonic() < start + 2 * GRACE and (alive := _with_descendants([*find(), *told])):
        for process in alive:
            with suppress(psutil.Error):
                if time.monotonic() > start + GRACE:
                    process.kill()
                elif process not in told:
                    process.terminate()
        told |= alive
        time.sleep(0.05)


def _with_descendants(processes: Iterable[psutil.Process]) -> set[psutil.Process]:
    """Those that are alive."""
    alive = set()
    for root in set(processes):
        with suppress(psutil.Error):
            for process in (root, *root.children(recursive=True)):
                with suppress(psutil.Error):
                    if process.status() != psutil.STATUS_ZOMBIE:
                        alive.add(process)
    return alive


if __name__ == "__main__":
    supervise(Path(sys.argv[1]))
