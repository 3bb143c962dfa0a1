"""Settings for the tests and the doctests alike."""

import os
from importlib.metadata import version
from pathlib import Path

# Compiling takes most of the time, so workers and subprocesses share one cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parent / "build" / "jax-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")
if version("jaxlib").startswith("0.10."):  # its older code generator compiles in half the time, and later ones lack it
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1")
os.environ.setdefault("MPLBACKEND", "agg")
if "PYTEST_XDIST_WORKER" in os.environ:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

MAPPINGS = Path("/proc/self/maps")
MOST_MAPPINGS = 40_000  # each compiled kernel takes some, and Linux allows a process 65,530


def pytest_runtest_setup():
    import jax

    jax.config.update("jax_enable_x64", False)  # importing OpenMDAO turns it on for the whole process
    if MAPPINGS.exists() and MAPPINGS.read_bytes().count(b"\n") > MOST_MAPPINGS:
        jax.clear_caches()
