"""Settings for the tests and the doctests alike."""

import gc
import os
import signal
from functools import partialmethod
from importlib.metadata import version
from pathlib import Path

import pytest

# Compiling takes most of the time, so workers and subprocesses share one cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / "build" / "jax-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
# Long loops ask for optimised code themselves. Most other programs run once, on a few rows.
FLAGS = "--xla_backend_optimization_level=0 --xla_cpu_parallel_codegen_split_count=1"
if version("jaxlib").startswith("0.10."):  # its older code generator compiles in half the time, and later ones lack it
    os.environ.setdefault("XLA_FLAGS", f"{FLAGS} --xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("MPLBACKEND", "agg")
gc.set_threshold(50_000, 20, 100)  # tracing makes millions of objects that live on

# With a core each, the workers' threads do not spin in each other's way. They must inherit the limit on OpenBLAS,
# since a plugin imports NumPy before a worker reads this file.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
if "PYTEST_XDIST_WORKER" in os.environ and hasattr(os, "sched_setaffinity"):
    worker = int(os.environ["PYTEST_XDIST_WORKER"].removeprefix("gw"))
    workers = int(os.environ["PYTEST_XDIST_WORKER_COUNT"])
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, cores[worker::workers] or cores)

MAPPINGS = Path("/proc/self/maps")
MOST_MAPPINGS = 40_000  # each compiled kernel takes some, and Linux allows a process 65,530


@pytest.fixture(autouse=True)
def _quick_by_default(request, monkeypatch):
    """Most tests need only some fit. Tests of accuracy are marked `full_effort`. Shared fixtures say their own."""
    from jnll import JointNLL

    if not request.node.get_closest_marker("full_effort"):
        monkeypatch.setattr(JointNLL, "__init__", partialmethod(JointNLL.__init__, effort="quick"))


def pytest_runtest_setup():
    import jax

    from jnll.numerics.compiling import forget_programs

    jax.config.update("jax_enable_x64", False)  # importing OpenMDAO turns it on for the whole process
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
        forget_programs()


@pytest.fixture(scope="session", autouse=True)
def _ctrl_c_is_heeded():
    """A shell's background job ignores it, and so would every process that the tests start."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
