"""Portable copies: their gap from the model, the time to make one, and the time of a prediction from C."""

import argparse
import subprocess
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import jnll
from benchmarks.common import RESULTS, Results, figure, markdown, output_of, publish

CASES = {"truss:0": 40, "hydrology:0": 100, "boiling_core:0": 100, "r0": 20, "outbreak": 60, "shock": 60}
TIMER = """#include <stdio.h>
#include <time.h>
#include "copy.c"
int main(void) {
    double x[COPY_INPUTS], y[COPY_COLUMNS], sum = 0;
    int calls = 100000 / COPY_COLUMNS, i, j;
    clock_t start = clock();
    for (i = 0; i < calls; i++) {
        for (j = 0; j < COPY_INPUTS; j++)
            x[j] = copy_lower_bounds[j] + (copy_upper_bounds[j] - copy_lower_bounds[j]) * i / calls;
        copy_predict(x, y);
        sum += y[0];
    }
    printf("%g %g", 1e6 * (clock() - start) / CLOCKS_PER_SEC / calls, sum);
}"""


def runs_of(name):
    if ":" not in name:
        return getattr(jnll.problems, name).sample(CASES[name])
    table = output_of(name)
    return table[np.random.default_rng(0).permutation(len(table))[: CASES[name]]]


def measure(name):
    model = jnll.fit(runs_of(name))
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        (gap,) = jnll.export(model, Path(folder, "copy.c"))
        seconds = time.perf_counter() - started
        Path(folder, "main.c").write_text(TIMER)
        subprocess.run(["cc", "-O2", "main.c", "-lm", "-o", "timer"], cwd=folder, check=True)
        each = float(subprocess.check_output([Path(folder, "timer")]).split()[0])
    return {"allowed": gap.allowed_percent, "gap": gap.percent, "seconds": seconds, "microseconds": each}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options, results = parser.parse_args(), Results(RESULTS / "portable")
    warnings.simplefilter("ignore")
    lines = [
        [name, CASES[name], *map(figure, results.run((name,), partial(measure, name)).values())]
        for name in options.cases
    ]
    header = ["Model", "Runs", "Allowed gap %", "Gap %", "Seconds to copy", "Microseconds from C"]
    publish("export.md", "portable", markdown(header, lines), options.publish)


if __name__ == "__main__":
    main()
