"""Where compiled code is kept, and how much. This does not import JAX, so that the command line can set it up first."""

from pathlib import Path

import platformdirs

CACHE_BYTES = 256 * 2**20  # room for some hundred sizes of table


def user_cache() -> Path:
    return platformdirs.user_cache_path("jnll")


def trim(folder: Path, most_bytes: int, pattern: str = "*") -> None:
    """Delete the entries that were used longest ago. JAX's own limit fails on entries written without it."""
    entries = [(path.stat(), path) for path in folder.glob(pattern) if path.is_file()]
    for stat, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
        most_bytes -= stat.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)
