"""Reading within a limit and writing without loss."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from jnll.errors import InputError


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


def write_atomically(path: str | os.PathLike, content: bytes) -> None:
    """Afterwards the file holds either all of the content or what it held before."""
    with _draft_beside(path) as (draft, target):
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)


def require_writable(path: str | os.PathLike) -> None:
    """Fail now, before any long work, if `write_atomically` would."""
    with _draft_beside(path):
        pass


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
