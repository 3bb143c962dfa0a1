"""One device per core, and a cache of compiled code. The user's own settings win."""

import gc
import os
import re
import sys
import time
from contextlib import suppress
from pathlib import Path

from jnll.numerics.cache_folder import CACHE_BYTES, is_private, trim, user_cache
from jnll.numerics.cores import cores

STARTED = time.time()
_USERS_SETTINGS = set(os.environ)


def set_up_jax() -> None:
    if "jax" in sys.modules:
        return
    gc.set_threshold(50_000, 20, 100)  # importing and tracing make millions of objects that live on
    if "device_count" not in os.environ.get("XLA_FLAGS", ""):
        os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(cores()))
    given = os.environ.get("JAX_COMPILATION_CACHE_DIR")
    if given and "://" in given:
        return
    folder = Path(given) if given else user_cache()
    if not (is_private(folder) and os.access(folder, os.W_OK)):
        os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
        return
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(folder)
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.05")
    with suppress(OSError):  # another process may be trimming too
        trim(user_cache(), CACHE_BYTES)


def keep_jax_from_solvers() -> None:
    """Solvers get neither the settings above, nor a graphics card whose memory JAX has taken."""
    import jax

    if "JAX_PLATFORMS" not in os.environ:
        jax.config.update("jax_platforms", "cpu")
    for name in os.environ.keys() - _USERS_SETTINGS:
        if name.startswith(("JAX_", "XLA_", "TF_CPP_", "TPU_", "ENABLE_RUNTIME_")):
            del os.environ[name]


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
