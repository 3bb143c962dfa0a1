"""Reading within a limit and writing without loss."""

import os
import secrets
import shutil
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import fasteners

from jnll.errors import InputError

_HELD: set[Path] = set()
_HOLDING = threading.Lock()


def read_bytes(path: Path, most: int, first: int | None = None) -> bytes:
    """The file, or only its `first` bytes. One of more than `most` bytes is refused unread."""
    try:
        if path.stat().st_size > most:
            raise too_large(path, most)
        with path.open("rb") as file:
            return file.read(first) if first else read_stream(file, path, most)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def read_stream(stream: IO, name: object, most: int) -> bytes:
    """A pipe has no size to check beforehand, so count as it comes."""
    blocks, size = [], 0
    while block := stream.read(2**24):
        blocks.append(block.encode() if isinstance(block, str) else block)
        size += len(block)
        if size > most:
            raise too_large(name, most)
    return b"".join(blocks)


def too_large(name: object, most: int) -> InputError:
    return InputError(f"{name} is larger than the limit of {most / 2**20:,.0f} MiB.")


def write_atomically(path: str | os.PathLike, *contents: bytes) -> None:
    """Afterwards the file holds either all of the contents, one after another, or what it held before."""
    with _draft_beside(path) as (draft, target):
        with draft.open("wb") as file:
            file.writelines(contents)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def require_writable(path: str | os.PathLike) -> None:
    """Fail now, before any long work, if `write_atomically` would."""
    with _draft_beside(path):
        pass


def beside(path: str | os.PathLike, ending: str) -> Path:
    """A hidden file that belongs to this one."""
    target = Path(path).resolve()
    return target.with_name(f".{target.name}.{ending}")


@contextmanager
def held(path: Path, refusal: str) -> Iterator[None]:
    """A lock, which ends with its process however that ends. Its file stays, since removing it could let two in."""
    lock = fasteners.InterProcessLock(path)
    with _HOLDING:  # the system's lock does not tell one process's threads apart
        try:
            if path in _HELD or not lock.acquire(blocking=False):
                raise InputError(refusal)
        except RuntimeError:
            raise InputError(
                f"The file system of {path.parent} has no locks, which keep two campaigns off one table. "
                "Work in another folder, or have it mounted with locks."
            ) from None
        _HELD.add(path)
    try:
        yield
    finally:
        lock.release()
        _HELD.remove(path)


@contextmanager
def _draft_beside(path: str | os.PathLike) -> Iterator[tuple[Path, Path]]:
    target = Path(path).resolve()
    draft = target.parent / f".jnll-{secrets.token_hex(6)}.tmp"
    try:
        if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
            raise InputError(f"Cannot write {path}: it is not an ordinary, writable file.")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def naming(path: str) -> Iterator[None]:
    """An error says which file it is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"In {Path(path).name}: {error}") from None
