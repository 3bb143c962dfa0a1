"""Runs a solver's commands in one folder, as `python supervisor.py FOLDER`. It outlives the campaign that starts it.

It reads `job.json`, and leaves `ended.json`. Started again, it waits for any first one, and then finds nothing to do.
It imports nothing of jnll, so that it starts at once.
"""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import fasteners

JOB, ENDED, LOCK = "job.json", "ended.json", ".lock"
LOGS = "stdout.log", "stderr.log"


def supervise(folder: Path) -> None:
    with fasteners.InterProcessLock(folder / LOCK):
        if (folder / ENDED).exists():
            return
        job = json.loads((folder / JOB).read_text(encoding="utf-8"))
        deadline = None if job["time_limit"] is None else time.monotonic() + job["time_limit"]
        with (folder / LOGS[0]).open("wb") as stdout, (folder / LOGS[1]).open("wb") as stderr:
            for command in job["commands"]:
                try:
                    solver = subprocess.Popen(
                        command, cwd=folder, stdin=subprocess.DEVNULL, stdout=stdout, stderr=stderr
                    )
                    status = solver.wait(deadline and max(deadline - time.monotonic(), 0))
                except (OSError, ValueError) as error:
                    return _end(folder, f"{command[0]} could not be started: {error}")
                except subprocess.TimeoutExpired:
                    solver.kill()
                    _end(folder, f"{command[0]} passed the time limit of {job['time_limit']:g} s")
                    return _kill_descendants()
                if status:
                    how = f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"
                    return _end(folder, f"{command[0]} {how}")
        _end(folder, None)


def _end(folder: Path, failure: str | None) -> None:
    draft = folder / f".{ENDED}"
    draft.write_text(json.dumps({"failure": failure}), encoding="utf-8")
    draft.replace(folder / ENDED)


def _kill_descendants() -> None:
    """They share this process's group, so it ends with them."""
    if hasattr(os, "killpg") and os.getpgrp() == os.getpid():
        os.killpg(0, signal.SIGKILL)


if __name__ == "__main__":
    supervise(Path(sys.argv[1]))
