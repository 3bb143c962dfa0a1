"""How many cores there are to use, and how many of them linear algebra may take. This does not import JAX."""

import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from math import ceil
from pathlib import Path
from typing import Any

QUOTA = Path("/sys/fs/cgroup/cpu.max")  # a container's microseconds of work for each period, or "max"


def cores() -> int:
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, QUOTA.read_text().split())
        return min(count, ceil(quota / period))
    return count


def blas_threads(most: int) -> AbstractContextManager:
    """A limit for the whole process. The user's own is never raised."""
    allowed = min((library["num_threads"] for library in _blas().info()), default=1)
    return _blas().limit(limits=min(most, allowed))


@cache
def _blas() -> Any:
    """Kept, since finding it reads the list of all loaded libraries."""
    import scipy.linalg  # noqa: F401, which brings a library of its own
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
