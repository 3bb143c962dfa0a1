"""What each candidate of the default fit, and each rule beside its score, gains on the hard cases.

Each is taken out in turn, on the fits where it acts. Ratios are of the fit without it to the whole fit.
"""

import argparse
import warnings
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import jax
import numpy as np
from scipy.stats import gmean

import jnll
from benchmarks import rough
from benchmarks.cases import split
from benchmarks.common import RESULTS, Results, figure, has_data, markdown, publish
from benchmarks.hard_cases import HARD, TEST_ROWS, hard_split, scores_of
from jnll.fitting.numbers import search
from jnll.fitting.numbers.candidates import RIVALS, VARIANTS, regimes

REAL = dict.fromkeys(rough.REAL, 100) | {"boiling_core:0": 400}  # rows. Networks need 300.
LEAST_SCORE = 0.01  # per cent: any smaller one counts as this

# By name: the dictionary that holds its function, and a function that does nothing in its place.
PARTS = {name: (table, lambda *_: None) for table in (VARIANTS, RIVALS) for name in table} | {
    "is_scattered": (vars(regimes), lambda *_: False),
    "is_alternative": (vars(search), lambda *_: True),
}


def remembering(fit_process):
    """It fits a process once for each set of assumptions, which makes most ablations take no time."""
    known = {}

    def remembered(context, assumptions, earlier):
        key = b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(assumptions))
        if key not in known:
            known[key] = fit_process(context, assumptions, earlier)
        return known[key]

    return remembered


def acts(own, idle):
    """Whether a part's result differs from that of doing nothing."""
    return own is not None if idle is None else bool(own) != idle


def measure(name, seed):
    """The scores of the whole fit, and of the fit without each part that acts in it."""
    train, test = hard_split(name, seed) if name in HARD else split(name, REAL[name], seed)
    acting = set()

    def watched(part, function, idle):
        def watching(*arguments):
            own = function(*arguments)
            if acts(own, idle(*arguments)):
                acting.add(part)
            return own

        return watching

    def scores(replacements):
        with ExitStack() as patches:
            for part, function in replacements.items():
                patches.enter_context(patch.dict(PARTS[part][0], {part: function}))
            return scores_of(jnll.fit(train, seed=seed, progress=False), test[:TEST_ROWS])

    with patch.object(search, "fit_process", remembering(search.fit_process)):
        whole = scores({part: watched(part, table[part], idle) for part, (table, idle) in PARTS.items()})
        return {"whole": whole} | {part: scores({part: PARTS[part][1]}) for part in acting}


def line_of(part, cells):
    cells = {key: cell for key, cell in cells.items() if part in cell}
    if not cells:
        return [f"`{part}`", 0, "", "", "", ""]
    error, crps = (
        np.array([max(cell[part][key], LEAST_SCORE) / max(cell["whole"][key], LEAST_SCORE) for cell in cells.values()])
        for key in ("error", "crps")
    )
    names = [name for name, _ in cells]
    extremes = [f"{names[k]}: {figure(crps[k])}" for k in (crps.argmax(), crps.argmin())]
    return [f"`{part}`", len(cells), f"{gmean(error):.2f}", f"{gmean(crps):.2f}", *extremes]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=[*HARD, *filter(has_data, REAL)])
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--publish", action="store_true", help="write the table into docs/")
    options = parser.parse_args()
    results = Results(RESULTS / "ablation")
    warnings.simplefilter("ignore")
    keys = [(name, seed) for seed in range(options.seeds) for name in options.cases]
    cells = {key: results.run(key, partial(measure, *key)) for key in keys}
    header = ["Without", f"Acts in, of {len(cells)} fits", "Error", "CRPS", "Highest CRPS", "Lowest CRPS"]
    publish("method.md", "ablation", markdown(header, [line_of(part, cells) for part in PARTS]), options.publish)


if __name__ == "__main__":
    main()
