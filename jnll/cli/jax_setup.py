"""One device per core, and a cache of compiled code. The user's own settings win."""

import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

import platformdirs

STARTED = time.time()
CACHE_BYTES = 256 * 2**20  # room for some hundred sizes of table


def set_up_jax() -> None:
    if "jax" in sys.modules:
        return
    if "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(cores or 1))
    with suppress(OSError):  # without a cache folder, jnll is only slower
        cache = platformdirs.user_cache_path("jnll", ensure_exists=True)
        if os.access(cache, os.W_OK):
            os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(cache))
            os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
            trim(cache, CACHE_BYTES)


def repaired(warning: str) -> bool:
    """Whether this is JAX's warning of a damaged entry. Older entries of its name then go, and JAX writes them anew."""
    damaged = re.match(r"Error reading persistent compilation cache entry for '([^']+)'", warning)
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if not damaged or not folder:
        return False
    with suppress(OSError):
        for path in Path(folder).iterdir():
            if path.name.startswith(f"{damaged[1]}-") and path.stat().st_mtime < STARTED:
                path.unlink()
    return True


def trim(folder: Path, most_bytes: int) -> None:
    """Delete the entries that were used longest ago. JAX's own limit fails on entries written without it."""
    entries = [(path.stat(), path) for path in folder.iterdir() if path.is_file()]
    for stat, path in sorted(entries, key=lambda entry: -max(entry[0].st_atime, entry[0].st_mtime)):
        most_bytes -= stat.st_size
        if most_bytes < 0:
            path.unlink(missing_ok=True)
