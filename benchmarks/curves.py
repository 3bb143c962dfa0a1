"""Learning curves: error against rows, for the default fit, New NLL and the peers, with and without gradients."""

import argparse
import math
import time
import warnings
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean

import jnll
from benchmarks import peers
from benchmarks.cases import split
from benchmarks.common import DOCS, RESULTS, Results, figure, has_data, markdown, percent_error, percent_miss, publish

# By name: whether the gradients are used, and the rows.
CURVES = {
    "f4": (True, (100, 500, 2500)),
    "f5": (True, (100, 500, 2500)),
    "well": (True, (100, 1000)),
    "naca-lift": (True, (100, 1000)),
    "airfoil_drag:0": (True, (50, 500)),
    "piston": (False, (30, 200)),
    "heart_ionic:1": (False, (100, 1000)),
    "climate:2": (False, (150, 700)),
    "boiling_core:0": (False, (100, 1000)),
    "bike_frames:0": (False, (100, 1000)),
}
MOST_FOR_KRIGING = 200  # rows: beyond this it takes many minutes
MOST_FOR_NEW_NLL = 1000  # likewise, and docs/paper.md has it on f4 and f5 at 2,500
COVERED_ROWS = 512
PANELS_ACROSS = 5
PEERS = {"New NLL": peers.new_nll, "Kriging": peers.kriging, "Trees": peers.trees, "Networks": peers.networks}


def applies(label, has_gradients, rows):
    if label == "New NLL":
        return has_gradients and rows <= MOST_FOR_NEW_NLL
    return label in ("jnll", "Networks") or (not has_gradients and (label == "Trees" or rows <= MOST_FOR_KRIGING))


def measure(label, name, rows):
    """The miss in per cent: of the test rows' standard deviation for a table in real/, and else relative l2."""
    train, test = split(name, rows, 0)
    if not CURVES[name][0]:
        train = jnll.Samples(train.x, train.y)
    start = time.perf_counter()
    model = jnll.fit(train, progress=False) if label == "jnll" else None
    predict = model.predict if model else peers.prepared(PEERS[label], train)
    result = {"seconds": time.perf_counter() - start}
    result["miss"] = percent_miss(predict(test.x) - test.y, test) if ":" in name else percent_error(predict, test)
    if model:
        some = test[:COVERED_ROWS]
        lower, upper = model.predict_interval(some.x)
        result |= {"coverage": np.mean((lower <= some.y) & (some.y <= upper)), "weight": model.diagnostics.map_weight}
    return result


def table_of(cells):
    lines, ratios = [], []
    for (name, rows), found in cells.items():
        own = found["jnll"]
        ratio = own["miss"] / min(cell["miss"] for label, cell in found.items() if label != "jnll")
        ratios += [ratio] * (rows >= 500 and name not in ("f4", "f5"))
        misses = [figure(found[label]["miss"]) if label in found else "" for label in (*PEERS, "jnll")]
        checks = [f"{ratio:.2f}", f"{100 * own['weight']:.0f}", f"{100 * own['coverage']:.0f}"]
        lines.append([name, rows, *misses, *checks])
    table = markdown(["Case", "Rows", *PEERS, "jnll", "Ratio", "Maps' weight", "Coverage"], lines)
    return f"{table}\n\nFrom 500 rows, and without f4 and f5, the mean ratio is **{gmean(ratios):.2f}**."


def picture_of(cells):
    names = list(dict.fromkeys(name for name, _ in cells))
    lines = math.ceil(len(names) / PANELS_ACROSS)
    picture = Figure(figsize=(13, 3 * lines), layout="constrained")
    for index, name in enumerate(names):
        ax = picture.add_subplot(lines, min(len(names), PANELS_ACROSS), index + 1)
        for colour, label in enumerate(("jnll", *PEERS)):
            points = [
                (rows, found[label]["miss"]) for (own, rows), found in cells.items() if own == name and label in found
            ]
            if points:
                ax.loglog(*zip(*points, strict=True), "o-", color=f"C{colour}", label=label)
        ax.set(title=name + "\nwith gradients" * CURVES[name][0], xlabel="rows", ylabel="miss %")
        ax.set_xticks(CURVES[name][1], map(str, CURVES[name][1]))
        ax.set_xticks([], minor=True)
        ax.legend(fontsize="x-small")
    return picture


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CURVES, default=list(CURVES))
    parser.add_argument("--publish", action="store_true", help="write the table and the picture into docs/")
    options = parser.parse_args()
    results = Results(RESULTS / "curves")
    warnings.simplefilter("ignore")
    cells = {
        (name, rows): {
            label: results.run((label, name, rows), partial(measure, label, name, rows))
            for label in ("jnll", *PEERS)
            if applies(label, CURVES[name][0], rows)
        }
        for name in filter(has_data, options.cases)
        for rows in CURVES[name][1]
    }
    publish("accuracy.md", "curves", table_of(cells), options.publish)
    if options.publish:
        picture_of(cells).savefig(DOCS / "images" / "learning-curves.png", dpi=90)


if __name__ == "__main__":
    main()
