"""How many cores there are to use, and how many of them linear algebra may take. This does not import JAX."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from math import ceil
from pathlib import Path
from typing import Any

QUOTA = Path("/sys/fs/cgroup/cpu.max")  # a container's microseconds of work for each period, or "max"

_LIMITS: list = []  # undone from the last, whichever thread ends first
_LOCK = threading.Lock()

FORK_REFUSAL = 'JAX hangs in a forked process. Give the pool mp_context=multiprocessing.get_context("spawn").'


def forks(executor: Executor | None) -> bool:
    return isinstance(executor, ProcessPoolExecutor) and vars(executor)["_mp_context"].get_start_method() == "fork"


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, QUOTA.read_text().split())
        return min(count, ceil(quota / period))
    return count


@contextmanager
def blas_threads(most: int) -> Iterator[None]:
    """A limit for the whole process. The user's own is never raised, and holds again once no thread needs this one."""
    with _LOCK:
        allowed = min((library["num_threads"] for library in _blas().info()), default=1)
        _LIMITS.append(_blas().limit(limits=min(most, allowed)))
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS.pop().restore_original_limits()


@cache
def _blas() -> Any:
    """Kept, since finding it reads the list of all loaded libraries."""
    import scipy.linalg  # noqa: F401, which brings a library of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
