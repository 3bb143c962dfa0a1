"""A CSV file that runs are added to one at a time, so that neither a kill nor a spreadsheet loses any."""

import json
import os
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import fasteners

from jnll.data.arrays import listing
from jnll.errors import InputError, JnllWarning, warn
from jnll.io.curve_cells import stored
from jnll.io.files import beside, held, read_bytes, require_writable, write_atomically
from jnll.io.run_table import Row, RunTable
from jnll.io.tables.limits import MOST_BYTES

PAUSES = (0.0, 0.1, 0.3, 1.0)  # in seconds, before each try at a file that another program holds open


class TableChanged(JnllWarning):
    """The table's file is not as the campaign left it."""


class RunLog:
    """A table of runs and the file that keeps it. Without a path, the runs are kept in memory only."""

    def __init__(self, path: Path | None, table: RunTable) -> None:
        self.path = path
        self.table = table
        self._written = b""  # what the file held when it was last seen

    @classmethod
    @contextmanager
    def opened(cls, path: str | os.PathLike | None, empty: RunTable) -> Iterator["RunLog"]:
        """A log with the runs that the file has, locked against any other campaign."""
        if path is None:
            yield cls(None, empty)
            return
        path = Path(path)
        if not path.is_file():
            require_writable(path)
        with locked(path):
            log = cls.viewed(path, empty)
            if _spare(path).exists():
                log._write(path)
                _spare(path).unlink()
            yield log

    @classmethod
    def viewed(cls, path: Path, empty: RunTable) -> "RunLog":
        """A log with the runs that the file has. It takes no lock, and so is only to be read."""
        log = cls(path, empty)
        log._written = _content(path)
        log.table = empty.read(log._written, path)
        if spare := _content(_spare(path)):
            log.table = log.table.merged(empty.read(spare, _spare(path)))
        return log

    def note(self) -> dict:
        """What a hidden file beside the table says. A table of more inputs is refused: they would pass for outputs."""
        note = {}
        with suppress(OSError, ValueError):
            note = dict(json.loads(beside(self.path, "json").read_text())) if self.path else {}
        table = self.table
        if left_out := [
            name for name in note.get("inputs", ()) if name in table.columns and name not in table.settings
        ]:
            raise InputError(
                f"{listing(left_out)} is an input of the runs in {self.path}, but not of this campaign. "
                "Give its bounds, and hold it with fixed if it should not vary."
            )
        return note

    def write_note(self, **facts: object) -> None:
        if self.path is not None:
            write_atomically(beside(self.path, "json"), json.dumps({"inputs": self.table.settings, **facts}).encode())

    def replace(self, table: RunTable) -> Path | None:
        """Put in another table of the same runs. If that changes a cell, return the path of a copy of the old file."""
        old, table = self.table, replace(table, rows=tuple(map(self._stored, table.rows)))
        self.table = table
        if self.path is None or table == old:
            return None
        is_lossy = any(
            cell and new.get(name) != cell
            for row, new in zip(old.rows, table.rows, strict=True)
            for name, cell in row.items()
        )
        copy = _copied(self.path, "before", self._written) if is_lossy else None
        self._write(self.path)
        return copy

    def add(self, row: Row) -> None:
        """Save one more run. If the file cannot be written, the runs go into another beside it until it can."""
        self.table = self.table.with_row(self._stored(row))
        if self.path is None:
            return
        for pause in PAUSES:
            time.sleep(pause)
            with suppress(OSError, InputError):
                self._save(self.path)
                _spare(self.path).unlink(missing_ok=True)
                return
        write_atomically(_spare(self.path), self.table.as_csv())
        warn(f"{self.path} cannot be written, so the runs are in {_spare(self.path).name} until it can.", TableChanged)

    def _stored(self, row: Row) -> Row:
        return row if self.path is None else {name: stored(cell, self.path) for name, cell in row.items()}

    def _write(self, path: Path) -> None:
        content = self.table.as_csv()
        write_atomically(path, content)
        self._written = content

    def _save(self, path: Path) -> None:
        if (found := _content(path)) != self._written:
            self._take_in(found, path)
        content = self.table.as_csv()
        if not (found and content.startswith(found)):
            return self._write(path)
        with path.open("ab", buffering=0) as file:
            if file.write(content[len(found) :]) < len(content) - len(found):
                file.truncate(len(found))
                raise OSError("The disk is full")
            os.fsync(file.fileno())
        self._written = content

    def _take_in(self, found: bytes, path: Path) -> None:
        """Keep what another program has saved over the file: merged into the table, or else as a copy."""
        try:
            self.table = self.table.merged(self.table.read(found, path))
            outcome = ". It is written again, with its runs and the campaign's."
        except InputError:
            copy = _copied(path, "changed", found)
            outcome = f", and no longer reads. That copy is now {copy.name}."
        warn(f"{path} was changed while the campaign ran{outcome}", TableChanged)


def locked(path: Path) -> AbstractContextManager[None]:
    return held(beside(path, "lock"), f"Another campaign is adding runs to {path}. Wait for it, or use another table.")


def wait_for_lock(path: Path) -> None:
    """Wait until no other process adds runs to this table."""
    with suppress(RuntimeError), fasteners.InterProcessLock(beside(path, "lock")):  # `locked` explains a lack of locks
        pass


def _copied(path: Path, why: str, content: bytes) -> Path:
    copy = path.with_name(f"{path.stem}.{why}-{time.strftime('%Y%m%d-%H%M%S')}{path.suffix}")
    write_atomically(copy, content)
    return copy


def _content(path: Path) -> bytes:
    return read_bytes(path, MOST_BYTES) if path.exists() else b""


def _spare(path: Path) -> Path:
    return path.with_name(f"{path.stem}.unsaved{path.suffix}")
