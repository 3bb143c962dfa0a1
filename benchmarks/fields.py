"""Fields on meshes: the default fit beside kriged principal components and EZyRB."""

import argparse
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import gmean

import jnll
from benchmarks import peers
from benchmarks.common import RESULTS, Results, figure, has_data, markdown, publish
from benchmarks.field_cases import MADE, REAL, grid, split

COMPONENTS = 20


def share_nodes(runs):
    return len({len(points) for points in runs.points}) == 1


def percent_error(test, predicted):
    """Over the fields' distance from their mean field; or on meshes of different sizes, from their mean value."""
    true = np.concatenate(test.values)
    spread = np.sqrt(np.var(test.values, axis=0).mean()) if share_nodes(test) else true.std()
    return 100 * np.sqrt(np.mean((np.concatenate(predicted) - true) ** 2)) / spread


def on_common_nodes(peer, train, test):
    """A peer's fields for the test runs: node by node, or through the nearest nodes of a grid."""
    lowest, widths = train.x.min(axis=0), np.ptp(train.x, axis=0)
    x, new = (train.x - lowest) / widths, (test.x - lowest) / widths
    if share_nodes(train):
        return peer(x, np.reshape(train.values, (len(x), -1)), new).reshape(np.shape(test.values))
    nodes = grid(60, 60) * np.max(np.vstack(train.points), axis=0)
    y = [values[KDTree(points).query(nodes)[1]] for points, values in zip(train.points, train.values, strict=True)]
    on_grid = peer(x, np.array(y), new)
    return [own[KDTree(nodes).query(points)[1]] for own, points in zip(on_grid, test.points, strict=True)]


def kriged_components(x, y, new):
    centre = y.mean(axis=0)
    directions = np.linalg.svd(y - centre, full_matrices=False)[2][: min(COMPONENTS, len(x) - 1)]
    scores = [peers.prepared(peers.kriging, jnll.Samples(x, own))(new) for own in directions @ (y - centre).T]
    return centre + np.transpose(scores) @ directions


def ezyrb(x, y, new):
    """Its usual reduced-order model: proper orthogonal decomposition, with radial basis functions."""
    from ezyrb import POD, RBF, Database, ReducedOrderModel

    model = ReducedOrderModel(Database(x, y), POD("svd", rank=min(COMPONENTS, len(x))), RBF()).fit()
    return np.asarray(model.predict(new))


def of_peer(peer, name, seed):
    train, test = split(name, seed)
    return {"error": percent_error(test, on_common_nodes(peer, train, test))}


def of_jnll(name, seed):
    train, test = split(name, seed)
    started = time.perf_counter()
    model = jnll.fit(train.x, jnll.Fields(train.points, train.values, train.cells), seed=seed, progress=False)
    seconds = time.perf_counter() - started
    places = [None] * len(test.x) if share_nodes(train) else test.points
    found = [model.predictive(x, at=at) for x, at in zip(test.x, places, strict=True)]
    holds = [abs(one.cdf(true) - 0.5) <= 0.45 for one, true in zip(found, test.values, strict=True)]
    holds = [own | (abs(one.median - true) <= 1e-9) for own, one, true in zip(holds, found, test.values, strict=True)]
    with tempfile.TemporaryDirectory() as folder:
        jnll.save(model, path := Path(folder, "model.jnll"))
        size = path.stat().st_size
    distinct_points = {points.tobytes(): points for points in train.points}.values()
    return {
        "error": percent_error(test, [one.prediction for one in found]),
        "nodes": np.mean([own.mean() for own in holds]),
        "peaks": np.mean([own.ravel()[true.argmax()] for own, true in zip(holds, test.values, strict=True)]),
        "networks": float(model.diagnostics.weights["networks"]),
        "seconds": seconds,
        "file": size / 1e6,
        "runs": 8 * sum(map(np.size, (*train.values, *distinct_points))) / 1e6,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[*MADE, *REAL])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "fields")
    warnings.simplefilter("ignore")
    methods = {"kriged": partial(of_peer, kriged_components), "ezyrb": partial(of_peer, ezyrb), "jnll": of_jnll}

    lines, ratios = [], {}
    for name in (name for name in options.cases if name in MADE or has_data(f"{name}:0")):
        kriged, rom, own = (
            results.run((label, name, options.seed), partial(one, name, options.seed)) for label, one in methods.items()
        )
        ratios[name] = own["error"] / kriged["error"]
        errors = [figure(one["error"]) for one in (kriged, rom, own)]
        shares = [f"{100 * own[key]:.0f}" for key in ("networks", "nodes", "peaks")]
        lines.append([name, REAL.get(name, 60), *errors, f"{ratios[name]:.2f}", *shares, f"{own['seconds']:.0f}"])
    header = ["Case", "Runs", "Kriged components", "EZyRB", "jnll", "Ratio", "Networks' weight", "Nodes covered"]
    groups = {"the first three and the real ones": [*list(MADE)[:3], *REAL], "the real ones": REAL}
    groups["the three that played no part in the defaults"] = list(MADE)[3:]
    means = [
        f"**{gmean([ratios[name] for name in names]):.2f}** on {words}"
        for words, names in groups.items()
        if ratios.keys() >= set(names)
    ]
    table = markdown([*header, "Peaks covered", "Seconds"], lines)
    publish("accuracy.md", "fields", f"{table}\n\nMean ratio: {'; '.join(means)}.", options.publish)


if __name__ == "__main__":
    main()
