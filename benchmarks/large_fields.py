"""The time and the memory that fields of many nodes take: each size in a process of its own."""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, publish
from benchmarks.field_cases import grid

SIZES = {"5,041": (60, 71), "1,000,000": (100, 1000)}  # by the nodes: the runs, and the nodes along each side


def spot(x, nodes):
    """A spot of heat that moves over a warm plate."""
    return x[3] * np.exp(-np.sum((nodes - x[:2]) ** 2, axis=1) / x[2] ** 2) + nodes[:, 0]


def peak_memory():
    """In GB, so far."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(rows, side):
    x = np.array(jnll.design({"u": (0.3, 0.7), "v": (0.3, 0.7), "width": (0.08, 0.15), "power": (1, 2)}, rows + 1))
    nodes, values = grid(side, side), np.empty((rows, side**2))
    for row in range(rows):
        values[row] = spot(x[row], nodes)
    times = [time.perf_counter()]
    model = jnll.fit(x[:-1], jnll.Fields(nodes, values), progress=False)
    times.append(time.perf_counter())
    found = model.predictive(x[-1])
    times.append(time.perf_counter())
    memory = peak_memory()
    with tempfile.TemporaryDirectory() as folder:
        jnll.save(model, path := Path(folder, "model.jnll"))
        times.append(time.perf_counter())
        size = path.stat().st_size
    spread = values[:, ::97].var(axis=0).mean() ** 0.5
    return dict(zip(("fit", "predict", "save"), np.diff(times), strict=True)) | {
        "error": 100 * np.mean((found.prediction - spot(x[-1], nodes)) ** 2) ** 0.5 / spread,
        "memory": memory,
        "memory with saving": peak_memory(),
        "file": size / 1e6,
        "runs": (values.nbytes + nodes.nbytes) / 1e6,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results, lines = parser.parse_args(), Results(RESULTS / "large_fields"), []
    for nodes, size in SIZES.items():
        with ProcessPoolExecutor(1, get_context("spawn")) as pool:
            found = results.run(size, lambda size=size: pool.submit(measure, *size).result())
        lines.append([nodes, size[0], *(figure(value) for value in found.values())])
    header = ["Nodes", "Runs", "Fit, s", "A field with its band, s", "Saving, s", "Error %", "Peak GB"]
    publish(
        "performance.md", "meshes", markdown([*header, "With saving", "File, MB", "Runs, MB"], lines), options.publish
    )


if __name__ == "__main__":
    main()
