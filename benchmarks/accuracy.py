"""Error per simulation run: the default fit beside its peers. Finished cells are kept, so a run resumes."""

import argparse
from functools import partial

import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks import peers
from benchmarks.cases import GROUPS, SEEDS, split
from benchmarks.common import RESULTS, figure, has_data, markdown, publish

VALUES_ONLY = ("real", "unseen")
FLOOR = 1e-4  # smaller errors count as this


def own_measures(model, test):
    if not isinstance(model, jnll.Model):
        return {}
    headline = model.diagnostics.rms_error / np.sqrt(np.mean(test.y**2))
    return {"suspects": len(model.diagnostics.suspects), "headline": headline}


def methods_for(group, name):
    chosen = peers.VALUE_PEERS if group in VALUES_ONLY else peers.PEERS
    logged = (1,) if name == "solar" else ()
    return {label: peers.Peer(peer, logged) for label, peer in chosen.items()} | {"jnll": jnll.JointNLL()}


def cells_of(group, name, rows, only):
    """Per method, its cells for the seeds."""
    methods = {
        label: m
        for label, m in methods_for(group, name).items()
        if only in (None, "jnll" if label == "jnll" else "peers")
    }
    found = jnll.compare(partial(split, name), methods, rows, SEEDS, measure=own_measures, folder=RESULTS / "accuracy")
    print(name, found, sep="\n", flush=True)
    return {label: [cell for cell in found.cells if cell["method"] == label] for label in methods}


def values(cells, key):
    return np.array([cell.get(key, np.nan) for cell in cells])


def group_table(group, results):
    key, lines, ratios = "error" if ":" in next(iter(results))[0] else "relative_l2", [], []
    for (name, rows), by_method in results.items():
        medians = {label: np.median(values(cells, key)) for label, cells in by_method.items()}
        own, best = by_method["jnll"], np.nanmin([error for label, error in medians.items() if label != "jnll"])
        ratios.append(max(medians["jnll"], FLOOR * (group == "target")) / best)
        least = min(best, medians["jnll"])
        errors = [("**{}**" if x == least else "{}").format(figure(100 * x)) for x in medians.values()]
        errors[-1] += f" ({figure(100 * values(own, key).max())})"
        lines.append([name, rows, *errors, figure(ratios[-1]), f"{100 * values(own, 'coverage').mean():.0f}"])
    header = ["Case", "Rows", *medians, "Ratio", "Coverage"]
    return f"{markdown(header, lines)}\n\nMean ratio: **{float(f'{gmean(ratios):.2g}'):g}**."


def honesty_table(results):
    cases = {f"{name} ({rows})": by_method["jnll"] for (name, rows), by_method in results.items()}
    fits = [cell for cells in cases.values() for cell in cells]
    coverage = {name: values(cells, "coverage").mean() for name, cells in cases.items()}
    outside = [f"{name} {100 * share:.0f} %" for name, share in coverage.items() if not 0.8 <= share <= 0.98]
    ratios = np.maximum(values(fits, "estimate"), FLOOR) / np.maximum(values(fits, "relative_l2"), FLOOR)
    lines = {
        "Cases whose 90 % interval covers 80 to 98 %": f"{len(cases) - len(outside)} of {len(cases)}",
        "The others": "; ".join(outside) or "none",
        "Fits whose own estimate is within a factor of 2": f"{np.sum(abs(np.log2(ratios)) <= 1)} of {len(fits)}",
        "The estimate over the truth, at least and at most": f"{ratios.min():.2f} and {ratios.max():.1f}",
        "The largest error, of the standard deviation": f"{100 * values(fits, 'error').max():.0f} %",
        "Clean runs named as suspects": f"{values(fits, 'suspects').sum():.0f} of {values(fits, 'rows').sum():,}",
    }
    return markdown(["", "Measured"], lines.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=GROUPS, default=list(GROUPS))
    parser.add_argument("--only", choices=["jnll", "peers"], help="run these, and print no tables")
    parser.add_argument("--publish", action="store_true", help="write the tables into docs/")
    options, everything = parser.parse_args(), {}
    for group in options.groups:
        results = {case: cells_of(group, *case, options.only) for case in GROUPS[group] if has_data(case[0])}
        everything |= results
        if results and not options.only:
            publish("accuracy.md", group, group_table(group, results), options.publish)
    if options.only != "peers":
        publish("accuracy.md", "honesty", honesty_table(everything), options.publish and options.groups == list(GROUPS))


if __name__ == "__main__":
    main()
