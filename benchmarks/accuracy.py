"""Error per simulation run: the default fit beside its peers. Finished cells are kept, so a run resumes."""

import argparse
import time
import warnings
from functools import partial

import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks import peers
from benchmarks.cases import GROUPS, SEEDS, split
from benchmarks.common import DOCS, RESULTS, Results, figure, has_data, markdown, percent_error, publish

OTHERS = peers.PEERS | {"New NLL": peers.new_nll}
METHODS = [*OTHERS, "jnll"]
WITH_NEW_NLL = ("target",)
TIMED = GROUPS["target"][:7]
CURVES = dict.fromkeys(("r0", "burgers", "solar", "well"), (20, 50, 100))


def measure(method, name, rows, seed):
    train, test = split(name, rows, seed)
    started = time.perf_counter()
    if method != "jnll":
        predict = peers.prepared(OTHERS[method], train, logged=[1] if name == "solar" else [])
        return {"seconds": time.perf_counter() - started, "error": percent_error(predict, test)}
    model = jnll.fit(train.x, train.y, train.grad)
    seconds = time.perf_counter() - started
    lower, upper = model.predict_interval(test.x)
    return {
        "seconds": seconds,
        "error": percent_error(model.predict, test),
        "estimate": 100 * float(model.diagnostics.error),
        "coverage": 100 * np.mean((lower <= test.y) & (test.y <= upper)),
        "warnings": len(model.diagnostics.warnings),
    }


def seeds_of(results, method, name, rows, key="error"):
    return np.array([cell[key] for seed in SEEDS if (cell := results.get(method, name, rows, seed))] or [np.nan])


def group_table(results, cases, methods):
    lines, ratios = [], []
    for name, rows in cases:
        errors = {method: seeds_of(results, method, name, rows) for method in methods}
        medians = {method: np.median(values) for method, values in errors.items()}
        best = min(medians[method] for method in peers.PEERS)
        ratios.append(medians["jnll"] / best)
        own = partial(seeds_of, results, "jnll", name, rows)
        cells = [f"**{figure(x)}**" if x == np.nanmin(list(medians.values())) else figure(x) for x in medians.values()]
        checks = [figure(x) for x in (ratios[-1], own().max(), np.median(own("estimate")))]
        coverage = f"{np.median(own('coverage')):.0f} ({own('coverage').min():.0f}–{own('coverage').max():.0f})"
        lines.append([name, rows, *cells, *checks, coverage])
    header = ["Case", "Rows", *methods, "Ratio", "Worst seed", "Own estimate", "Coverage %"]
    return f"{markdown(header, lines)}\n\nGeometric mean of the ratios: **{float(f'{gmean(ratios):.2g}'):g}**."


def time_table(results, cases):
    methods = [*peers.PEERS, "jnll"]
    times = [[np.median(seeds_of(results, method, *case, "seconds")) for method in methods] for case in cases]
    return markdown(
        ["Case", "Rows", *methods],
        [[*case, *(f"{x:.1f}" for x in row)] for case, row in zip(cases, times, strict=True)],
    )


def draw_curves(results, path):
    from matplotlib import pyplot

    canvas, panels = pyplot.subplots(1, len(CURVES), figsize=(13, 3.6), layout="constrained")
    for axes, (name, sizes) in zip(panels, CURVES.items(), strict=True):
        for method in [*peers.PEERS, "jnll"]:
            errors = [np.median(seeds_of(results, method, name, rows)) for rows in sizes]
            axes.loglog(sizes, errors, "o-", label=method, color="black" if method == "jnll" else None)
        axes.set(title=name, xlabel="rows", xticks=sizes, xticklabels=sizes)
        axes.tick_params(axis="x", which="minor", labelbottom=False)
    panels[0].set_ylabel("error %")
    canvas.legend(*panels[0].get_legend_handles_labels(), loc="outside right center", frameon=False)
    canvas.savefig(path, dpi=90)


def main():
    groups = GROUPS | {"curves": [(name, rows) for name, sizes in CURVES.items() for rows in sizes]}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=groups, default=list(groups))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--publish", action="store_true", help="write the tables and the figure into docs/")
    options = parser.parse_args()
    warnings.simplefilter("ignore", jnll.JnllWarning)
    results = Results(RESULTS / "accuracy")
    for group in options.groups:
        for name, rows in groups[group]:
            for method in options.methods:
                if has_data(name) and (method != "New NLL" or group in WITH_NEW_NLL):
                    for seed in SEEDS:
                        results.run((method, name, rows, seed), partial(measure, method, name, rows, seed))
    for group in options.groups:
        if group == "curves":
            draw_curves(results, (DOCS / "images" if options.publish else results.folder) / "error-against-rows.png")
        else:
            methods = METHODS if group in WITH_NEW_NLL else [*peers.PEERS, "jnll"]
            publish("accuracy.md", group, group_table(results, groups[group], methods), options.publish)
    publish("accuracy.md", "seconds", time_table(results, TIMED), options.publish)


if __name__ == "__main__":
    main()
