"""Runs of a solver's command, each in a folder of its own."""

import json
import shutil
import subprocess
import sys
import threading
from collections.abc import Callable, Mapping
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from jnll.campaigns import supervisor
from jnll.campaigns.function_runs import Design, Job, failed, row_of, write_note
from jnll.campaigns.readings import Reading
from jnll.campaigns.templates import filled
from jnll.errors import InputError
from jnll.io.files import write_atomically
from jnll.io.run_log import RunLog
from jnll.io.run_table import Row

FOLDER = "folder"  # the column that names each run's
TRIES = 2  # at a run whose supervisor is killed


@dataclass(frozen=True)
class Solver:
    commands: list[list[str]]  # with placeholders
    templates: Mapping[str, str]  # their texts, by the file that each becomes
    files: Mapping[str, Path]  # to copy as they are, likewise
    time_limit: float | None  # in seconds
    readings: Mapping[str, Reading]  # of the outputs and their derivatives, by their columns

    def prepare(self, folder: Path, design: Design) -> None:
        """The job is written last, so a folder that has one is whole."""
        folder.mkdir(parents=True)
        for name in (*self.files, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy(source, folder / name)
        for name, template in self.templates.items():
            (folder / name).write_bytes(filled(template, design).encode(errors="surrogateescape"))
        commands = [[filled(word, design) for word in command] for command in self.commands]
        job = {"design": design, "commands": commands, "time_limit": self.time_limit}
        write_atomically(folder / supervisor.JOB, json.dumps(job, indent=1).encode())

    def run(self, folder: Path, design: Design) -> Row:
        """Or wait for the run that is going on there, or only read one that has ended."""
        row, ended = _row(folder, design), folder / supervisor.ENDED
        for _ in range(TRIES):
            if not ended.exists():
                command = [sys.executable, "-P", supervisor.__file__, str(folder)]
                quiet = subprocess.DEVNULL
                subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True).wait()
        if not ended.exists():
            return failed(row, "It was killed")
        if failure := json.loads(ended.read_text(encoding="utf-8"))["failure"]:
            return failed(row, failure)
        numbers: Design = {}
        for name, reading in self.readings.items():
            try:
                numbers[name] = reading(folder, design | numbers)
            except InputError as error:
                return failed(row, f"No {name}: {error}")
        return {**row, **row_of(numbers)}


class SolverRuns:
    outlast_the_campaign = True

    def __init__(self, solver: Solver, folder: Path, log: RunLog) -> None:
        self._solver = solver
        self._folder = folder
        self._log = log

    def job(self, design: Design) -> Job:
        taken = [row.get(FOLDER, "") for row in self._log.table.rows] + [
            path.name for path in self._folder.glob("run-*")
        ]
        number = 1 + max((int(name[4:]) for name in taken if name[4:].isdecimal()), default=0)
        folder = self._folder / f"run-{number:04d}"
        try:
            self._solver.prepare(folder, design)
        except OSError as error:
            raise InputError(f"Cannot set up {folder}: {error}") from None
        write_note(self._log)
        return self._job(folder, design)

    def unfinished(self) -> list[Job]:
        known = {row.get(FOLDER) for row in self._log.table.rows}
        jobs = []
        for path in sorted(self._folder.glob(f"run-*/{supervisor.JOB}")):
            if path.parent.name not in known:
                design = json.loads(path.read_text(encoding="utf-8"))["design"]
                if set(design) != set(self._log.table.names):
                    raise InputError(
                        f"{path.parent} is a run with other inputs. Move {self._folder} away to start afresh."
                    )
                jobs.append(self._job(path.parent, design))
        return jobs

    def stopped(self) -> None:
        pass

    def _job(self, folder: Path, design: Design) -> Job:
        return Job(_row(folder, design), partial(self._solver.run, folder, design))


class Waiters(Executor):
    """A thread for each run. They only wait for supervisors, so the process may end without them."""

    def submit(self, function: Callable, /, *arguments: object, **settings: object) -> Future:
        future: Future = Future()

        def wait() -> None:
            try:
                future.set_result(function(*arguments, **settings))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=wait, daemon=True).start()
        return future


def _row(folder: Path, design: Design) -> Row:
    return {**row_of(design), FOLDER: folder.name}
