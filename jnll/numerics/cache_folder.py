"""Where compiled code is kept, and how much. This does not import JAX, so that the command line can set it up first."""

import os
import stat
from pathlib import Path

import platformdirs

from jnll.errors import warn

CACHE_BYTES = 256 * 2**20  # room for some hundred sizes of table


def user_cache() -> Path:
    return platformdirs.user_cache_path("jnll")


def is_private(folder: Path) -> bool:
    """Whether only this user can write to the folder, which is made if need be. Its entries are run as machine code."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        found = folder.stat()
    except OSError:  # without a cache, jnll is only slower
        return False
    if os.name == "posix" and (found.st_uid != os.geteuid() or found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)):
        warn(
            f"Someone else can write to {folder}, so jnll neither loads nor keeps compiled code there, and is slower. "
            "Make the folder yours alone, or name another in JAX_COMPILATION_CACHE_DIR."
        )
        return False
    return True


def trim(folder: Path, most_bytes: int, pattern: str = "*") -> None:
    """Delete the entries that were used longest ago. JAX's own limit fails on entries written without it."""
    entries = [(path.stat(), path) for path in folder.glob(pattern) if path.is_file()]
    for found, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
        most_bytes -= found.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)
