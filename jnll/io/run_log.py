"""A CSV file that runs are added to one at a time, so that neither a kill nor a spreadsheet loses any."""

import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from jnll.data.categories import Levels
from jnll.errors import InputError, JnllWarning, warn
from jnll.io.files import beside, held, read_bytes, require_writable, write_atomically
from jnll.io.run_table import Row, RunTable
from jnll.io.tables.limits import MOST_BYTES

PAUSES = (0.0, 0.1, 0.3, 1.0)  # in seconds, before each try at a file that another program holds open


class TableChanged(JnllWarning):
    """The table's file is not as the campaign left it."""


class RunLog:
    """Without a path, the runs are kept in memory only."""

    def __init__(self, path: Path | None, table: RunTable) -> None:
        self.path = path
        self.table = table
        self._written = b""  # what the file held when it was last seen

    @classmethod
    @contextmanager
    def opened(cls, path: str | os.PathLike | None, names: Sequence[str], levels: Levels) -> Iterator["RunLog"]:
        """With the runs that the file has, and locked against any other campaign."""
        empty = RunTable.of(names, levels)
        if path is None:
            yield cls(None, empty)
            return
        log = cls(Path(path), empty)
        if not Path(path).is_file():
            require_writable(path)
        with held(
            beside(path, "lock"), f"Another campaign is adding runs to {path}. Wait for it, or use another table."
        ):
            log._resume(Path(path))
            yield log

    def add(self, row: Row) -> None:
        """If the file cannot be written, the runs go into another beside it, which the next success takes back."""
        self.table = self.table.with_row(row)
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

    def _resume(self, path: Path) -> None:
        self._written = _content(path)
        self.table = self.table.read(self._written, path)
        if spare := _content(_spare(path)):
            self.table = self.table.merged(self.table.read(spare, _spare(path)))
            write_atomically(path, self.table.as_csv())
            self._written = self.table.as_csv()
            _spare(path).unlink()

    def _save(self, path: Path) -> None:
        if (found := _content(path)) != self._written:
            self._take_in(found, path)
        content = self.table.as_csv()
        if found and content.startswith(found):
            with path.open("ab") as file:
                file.write(content[len(found) :])
                file.flush()
                os.fsync(file.fileno())
        else:
            write_atomically(path, content)
        self._written = content

    def _take_in(self, found: bytes, path: Path) -> None:
        """What another program has saved over the file."""
        try:
            self.table = self.table.merged(self.table.read(found, path))
            warn(
                f"{path} was changed while the campaign ran. It is written again, with its runs and the campaign's.",
                TableChanged,
            )
        except InputError:
            copy = path.with_name(f"{path.stem}.changed-{time.strftime('%Y%m%d-%H%M%S')}{path.suffix}")
            write_atomically(copy, found)
            warn(
                f"{path} was changed while the campaign ran, and no longer reads. That copy is now {copy.name}.",
                TableChanged,
            )


def _content(path: Path) -> bytes:
    return read_bytes(path, MOST_BYTES) if path.exists() else b""


def _spare(path: Path) -> Path:
    return path.with_name(f"{path.stem}.unsaved{path.suffix}")
