"""Whether accuracy and doubt have held, in ten minutes: one fit of each case, beside those of an earlier version.

Run it with `--save before.json`, change the code, and run it with `--against before.json`.
"""

import argparse
import json
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks import waveforms
from benchmarks.cases import GROUPS, split
from benchmarks.common import RESULTS, Results, figure, has_data, markdown
from benchmarks.hard_cases import HARD, TEST_ROWS, hard_split, scores_of

LEAST_ERROR = 0.01  # per cent: any smaller one counts as this
MOST_LOSS = 1.25  # of a group's mean ratio. Two seeds of the same code differ by up to a fifth.
WITH_GRADIENTS = [("r0", 20), ("burgers", 20), ("solar", 50), ("borehole", 20), ("engine:0", 40)]


def field_split(name):
    """A real table's curves, as plain outputs."""
    return [jnll.Samples(runs.x, runs.y) for runs in waveforms.split(name, 0)]


def cases():
    """By group and name, the function that gives each one's runs and test runs."""
    real_curves = [name for name in waveforms.CASES if name in waveforms.PROBLEMS or has_data(f"{name}:0")]
    return {
        "real": {name: partial(split, name, rows, 0) for name, rows in GROUPS["real"] if has_data(name)},
        "gradients": {name: partial(split, name, rows, 0) for name, rows in WITH_GRADIENTS if has_data(name)},
        "hard": {name: partial(hard_split, name, 0) for name in HARD},
        "curves": {name: partial(waveforms.split, name, 0) for name in real_curves},
        "fields": {name: partial(field_split, name) for name in ("outbreak", "ringing")},
    }


def measure(runs):
    train, test = runs()
    start = time.process_time()
    model = jnll.fit(train, progress=False)
    return {"seconds": time.process_time() - start} | scores_of(model, test[:TEST_ROWS])


def compared(now, before):
    """A group's line of the table, and whether it has held."""
    names = [name for name in now if name in before]

    def ratios(key):
        return np.array([max(now[name][key], LEAST_ERROR) / max(before[name][key], LEAST_ERROR) for name in names])

    covered = [sum(0.8 <= cells[name]["coverage"] <= 0.98 for name in names) for cells in (before, now)]
    worst = f"{names[ratios('error').argmax()]}: {figure(ratios('error').max())}"
    means = [gmean(ratios(key)) for key in ("error", "crps", "seconds")]
    line = [*(f"{mean:.2f}" for mean in means), worst, f"{covered[1]} of {len(names)}, from {covered[0]}"]
    return line, max(means[:2]) <= MOST_LOSS


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--groups", nargs="+", choices=cases(), default=list(cases()))
    parser.add_argument("--save", type=Path, help="a file for the results")
    parser.add_argument("--against", type=Path, help="such a file, of an earlier version")
    options = parser.parse_args()
    results = Results(RESULTS / "quick")
    warnings.simplefilter("ignore")
    found = {
        group: {name: results.run((group, name), partial(measure, runs)) for name, runs in cases()[group].items()}
        for group in options.groups
    }
    if options.save:
        options.save.write_text(json.dumps(found))
    if options.against:
        before = json.loads(options.against.read_text())
        groups = {group: compared(cells, before[group]) for group, cells in found.items() if cells}
        header = ["Now over before", "Error", "CRPS", "CPU time", "Worst error", "Cover 80 to 98 %"]
        print(markdown(header, [[group, *line] for group, (line, _) in groups.items()]))
        sys.exit(not all(has_held for _, has_held in groups.values()))


if __name__ == "__main__":
    main()
