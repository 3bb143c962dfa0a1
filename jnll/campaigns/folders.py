"""A run's folder, and what the files in it say of the run."""

import json
import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from jnll.campaigns.supervisor import ENDED, JOB, KILLED, LOGS, STARTED
from jnll.errors import InputError

TICKET = "queued-as.txt"  # the queue's number for the job


class Ending(NamedTuple):
    failure: str | None
    disk_was_full: bool = False
    seconds: float | None = None  # that the solver took

    @property
    def is_cut_short(self) -> bool:
        """From outside, which says nothing of the design."""
        return self.failure == KILLED


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @classmethod
    def all_in(cls, folder: Path) -> list["RunFolder"]:
        """The job is written last, so a folder that has one is whole."""
        return [cls(path.parent) for path in sorted(folder.glob(f"run-*/{JOB}")) if path.parent.name[4:].isdecimal()]

    @property
    def name(self) -> str:
        return run_name(self.path.name)

    @cached_property
    def job(self) -> dict[str, Any]:
        return self._read(JOB)

    def ending(self) -> Ending | None:
        if ENDED not in self._files():
            return None
        found = self._read(ENDED)
        return Ending(found["failure"], found.get("disk_was_full", False), found.get("seconds"))

    def has_begun(self) -> bool:
        """Or has been handed to a queue."""
        return bool({STARTED, ENDED, TICKET, LOGS[0]} & self._files())

    def has_started(self) -> bool:
        """And not yet ended."""
        return STARTED in self._files()

    def ticket(self) -> str | None:
        return (self.path / TICKET).read_text().strip() if TICKET in self._files() else None

    def supervisor(self) -> int:
        """Its process number, on whichever machine it runs."""
        return self._read(STARTED)["pid"]

    def was_written(self, file: str) -> bool:
        """By the solver. A file that was put there for it does not count until it has changed."""
        path = self.path / file
        return path.is_file() and self.job.get("brought", {}).get(Path(file).as_posix()) != stamp_of(path)

    def discard(self) -> None:
        """It no longer counts as a run, but keeps its files and its number."""
        (self.path / JOB).rename(self.path / f"checked-{JOB}")

    def _files(self) -> set[str]:
        """A listing makes a network drive look afresh."""
        return set(os.listdir(self.path))

    def _read(self, file: str) -> dict[str, Any]:
        try:
            return json.loads((self.path / file).read_text(encoding="utf-8"))
        except (OSError, ValueError) as error:
            raise InputError(f"{self.path / file} cannot be read: {error}. Move that run's folder away.") from None


def run_name(folder: str) -> str:
    """What every message calls the run in this folder. A row that was added to the table by hand has none.

    >>> run_name("run-0014")
    'run 14'
    """
    return re.sub(r"^run-0*", "run ", folder) or "a run without a folder"


def stamp_of(path: Path) -> list[int]:
    found = path.stat()
    return [found.st_size, found.st_mtime_ns]
