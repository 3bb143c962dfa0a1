"""A solver's commands and files: how a run's folder is set up from them, and which version they are."""

import filecmp
import hashlib
import json
import math
import os
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path, PurePath
from typing import TypeAlias

from jnll.campaigns.folders import RunFolder, stamp_of
from jnll.campaigns.inputs import Design
from jnll.campaigns.named_files import SCRIPTS, is_script, named_files
from jnll.campaigns.supervisor import JOB, has_room
from jnll.campaigns.templates import filled
from jnll.errors import InputError
from jnll.io.files import write_atomically

COMMAND = "the command"
SCRIPT, DATA = "the script ", "the data file "  # before the path of a file that the solver names

Version: TypeAlias = dict[str, str]  # a digest of each thing that makes a run, by its name in a message


@dataclass(frozen=True)
class Solver:
    study_file: Path
    commands: list[list[str]]  # with placeholders
    templates: Mapping[str, str]  # their texts, by the file that each becomes
    files: Mapping[str, Path]  # to copy as they are, likewise
    time_limit: float | None  # in seconds

    @property
    def home(self) -> Path:
        return self.study_file.parent

    @property
    def texts(self) -> list[str]:
        """All that may hold placeholders."""
        return [*self.templates.values(), *(word for command in self.commands for word in command)]

    def prepare(self, folder: Path, design: Design, is_check: bool = False) -> RunFolder:
        try:
            folder.parent.mkdir(exist_ok=True)
            if not has_room(folder.parent):
                raise InputError(f"The disk of {folder.parent} is full. No run is lost: make room, and resume.")
            self._bring_files(folder, design)
            brought = {path.relative_to(folder).as_posix(): stamp_of(path) for path in _files_in(folder)}
            job: dict = {"design": design, "commands": self._filled_commands(design), "time_limit": self.time_limit}
            job |= {"version": self.version(), "is_check": is_check, "brought": brought}
            write_atomically(folder / JOB, json.dumps(job, indent=1).encode())
        except OSError as error:
            raise InputError(f"Cannot set up {folder}: {error}") from None
        return RunFolder(folder)

    def version(self) -> Version:
        version = {COMMAND: _digest(json.dumps(self.commands))}
        version |= {f"the template of {name}": _digest(text) for name, text in self.templates.items()}
        version |= {f"the file {name}": _digest_of_files(source) for name, source in self.files.items()}
        version |= {f"the program {path.name}": _digest_of_files(path) for path in self._programs()}
        for path in self._named_files():
            with suppress(OSError):  # a run under way may have removed it
                kind = SCRIPT if is_script(path) else DATA
                version[kind + os.path.relpath(path, self.home)] = _digest_of_files(path)
        return version

    def changes_from(self, earlier: Version, idle_since: float = math.inf) -> list[str]:
        """What differs now. A file that is only named counts if both versions have it.

        A data file counts only if it has changed since the time `idle_since`, when the last run ended. One that
        changes during a run may be the solver's own log or cache.
        """
        now = self.version()

        def counts(name: str) -> bool:
            if not name.startswith((SCRIPT, DATA)):
                return True
            if name not in earlier or name not in now:
                return False
            return name.startswith(SCRIPT) or (self.home / name.removeprefix(DATA)).stat().st_ctime > idle_since

        return [name for name in earlier | now if earlier.get(name) != now.get(name) and counts(name)]

    def changes_since(self, folder: RunFolder) -> list[str]:
        """As far as a folder shows them whose job has no version. Files that the solver has changed show nothing."""
        design, prepared = folder.job["design"], (folder.path / JOB).stat().st_mtime

        def is_as_brought(name: str) -> bool:
            return (folder.path / name).is_file() and (folder.path / name).stat().st_mtime <= prepared

        def plain(commands: list[list[str]]) -> list[list[str]]:
            return [[PurePath(program).name, *words] for program, *words in commands]

        changes = [COMMAND] * (plain(folder.job["commands"]) != plain(self._filled_commands(design)))
        for name in filter(is_as_brought, self.templates):
            if (folder.path / name).read_bytes() != self._filled_template(name, design):
                changes.append(f"the template of {name}")
        for name in filter(is_as_brought, self.files.keys() - self.templates.keys()):
            if not filecmp.cmp(folder.path / name, self.files[name], shallow=False):
                changes.append(f"the file {name}")
        return changes

    def _bring_files(self, folder: Path, design: Design) -> None:
        folder.mkdir()
        for name in (*self.files, *self.templates):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name, source in self.files.items():
            if source.is_dir():
                shutil.copytree(source, folder / name, dirs_exist_ok=True)
            else:
                shutil.copy2(source, folder / name)
        for name in self.templates:
            (folder / name).write_bytes(self._filled_template(name, design))

    def _filled_template(self, name: str, design: Design) -> bytes:
        return filled(self.templates[name], design).encode(errors="surrogateescape")

    def _filled_commands(self, design: Design) -> list[list[str]]:
        """A program may lie beside the study."""
        commands = [[filled(word, design) for word in command] for command in self.commands]
        return [[str(self._beside(program) or program), *words] for program, *words in commands]

    def _beside(self, program: str) -> Path | None:
        """The program's file, if the command gives it as a path from the study's folder."""
        path = self.home / program
        return path if program != PurePath(program).name and os.path.isfile(path) else None

    def _named_files(self) -> list[Path]:
        """Without the study's own file, table, log, model and report."""
        copied = [path for source in self.files.values() for path in _files_in(source)]
        own = map(self.study_file.with_suffix, (self.study_file.suffix, ".csv", ".log", ".jnll", ".html"))
        return named_files(self.home, self.texts, [*copied, *self._programs(), *own])

    def _programs(self) -> list[Path]:
        """Those within the study's folder, and the scripts that a command names by a path."""
        programs = [path for program, *_ in self.commands if (path := self._beside(program))]
        from_a_run = [
            os.path.normpath(self.home / "runs" / "run" / word) for command in self.commands for word in command
        ]
        scripts = [Path(path) for path in from_a_run if path.lower().endswith(SCRIPTS) and os.path.isfile(path)]
        return [path for path in programs if path.resolve().is_relative_to(self.home)] + scripts


def _files_in(path: Path) -> list[Path]:
    """The file itself, or those in a folder, without what Python leaves behind there."""
    if path.is_file():
        return [path]
    return sorted(one for one in path.rglob("*") if one.is_file() and "__pycache__" not in one.parts)


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()[:16]


def _digest_of_files(source: Path) -> str:
    paths = _files_in(source)
    return _digest(repr([(path.relative_to(source).as_posix(), _content(path, *stamp_of(path))) for path in paths]))


@lru_cache(maxsize=2**16)
def _content(path: Path, *stamp: int) -> str:
    """A mesh is read again only once its size or its time has changed."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
