"""Time and peak memory as rows, inputs, layers and files grow. Finished cells are kept, so a run resumes."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, percent_error, publish
from benchmarks.isolation import in_fresh_process, seconds

METHODS = {
    "JointNLL": jnll.JointNLL(),
    "NewNLL": jnll.NewNLL(layers=15, epochs=200),
    "OldNLL": jnll.OldNLL(epochs=30),
    "ActiveSubspace": jnll.ActiveSubspace(),
    "JointNLL on values": jnll.JointNLL(),
    "NewNLL by batches": jnll.NewNLL(layers=15, epochs=5, batch_size=1000),
}
GROWTH = {name: [(8, 1000), (8, 10_000)] for name in list(METHODS)[:4]}
LARGE = [("JointNLL", 18, 1000), ("JointNLL on values", 10, 100_000), ("NewNLL by batches", 8, 1_000_000)]


def problem(n):
    """A smooth function in which every input matters, and interacts with its neighbour."""
    weights = 1 / np.sqrt(np.arange(1, n + 1))
    weights /= np.linalg.norm(weights)
    return jnll.problems.Problem(
        lambda x: jnp.exp(0.7 * weights @ (x + 0.3 * jnp.sin(2 * jnp.roll(x, 1)) * x)), -np.ones(n), np.ones(n)
    )


def fitting(name, n, rows):
    runs, test = (problem(n).sample(count, seed, "uniform") for seed, count in enumerate((rows, 2000)))
    if name.endswith("on values"):
        runs = jnll.Samples(runs.x, runs.y)
    if name in ("NewNLL", "OldNLL", "ActiveSubspace"):  # these fits are so short that compiling would hide the growth
        jnll.fit(runs, method=METHODS[name], progress=False)
    started = time.perf_counter()
    model = jnll.fit(runs, method=METHODS[name], progress=False)
    return {"seconds": time.perf_counter() - started, "error": percent_error(model.predict, test)}


def activation_megabytes(layers):
    net, x = jnll.RevNet(layers), jnp.ones((10_000, 8))
    slope = jax.jit(jax.grad(partial(jnll.losses.new_nll, net)))
    return slope.lower(net.init(jax.random.key(0), x[0]), x, x).compile().memory_analysis().temp_size_in_bytes / 2**20


def reading(rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "runs.dat"
        x = np.random.default_rng(0).normal(size=(rows, 18))
        np.savetxt(path, np.column_stack([x, np.sin(x).sum(axis=1), np.cos(x)]), delimiter=",")
        return {"seconds": seconds(partial(jnll.read_table, path)), "file_mb": path.stat().st_size / 2**20}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["depth", "reading", "growth", "large"])
    parser.add_argument("--publish", action="store_true", help="write the results into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "scale")

    def cell(function, *arguments):
        return results.run((function.__name__, *arguments), partial(in_fresh_process, function, *arguments))

    def show(part, header, lines):
        if part in options.parts:
            publish("performance.md", part, markdown(header, lines), options.publish)

    def growth(name):
        few, many = (cell(fitting, name, *size) for size in GROWTH[name])
        numbers = few["seconds"], many["seconds"], many["seconds"] / few["seconds"], many["peak_mb"]
        return [name, *map(figure, numbers)]

    def numbers(found, *keys):
        return [figure(found[key]) for key in keys]

    show("depth", ["Layers", "Working memory, MB"], ([k, figure(activation_megabytes(k))] for k in (5, 30, 200)))
    sizes = ([f"{k:,}", *numbers(cell(reading, k), "file_mb", "seconds", "peak_mb")] for k in (10_000, 100_000))
    show("reading", ["Rows", "File, MB", "Seconds", "Peak MB"], sizes)
    show("growth", ["Method", "1,000 rows, s", "10,000 rows, s", "Growth", "Peak MB"], map(growth, GROWTH))
    large = ([m, n, f"{k:,}", *numbers(cell(fitting, m, n, k), "seconds", "peak_mb", "error")] for m, n, k in LARGE)
    show("large", ["Method", "Inputs", "Rows", "Seconds", "Peak MB", "Error %"], large)


if __name__ == "__main__":
    main()
