"""Measuring in a process of its own, where JAX starts cold and memory starts empty."""

import multiprocessing
import os
import re
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from unittest import mock

CORES = len(os.sched_getaffinity(0))


def in_fresh_process(function, *arguments, devices=CORES):
    """The dictionary that the function returns, with the peak memory of its process added. Needs Linux."""
    settings = {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with mock.patch.dict(os.environ, settings), ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def _with_peak(function, arguments):
    warnings.simplefilter("ignore")
    result = function(*arguments)
    return result | {"peak_mb": int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1024}


def seconds(action, repeats=1):
    """The shortest of some runs."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        action()
        times.append(time.perf_counter() - started)
    return min(times)
