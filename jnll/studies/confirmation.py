"""Designs that real runs have confirmed, and the last runs of a campaign, which see that there is one.

Without scenarios, a run that keeps the limits confirms its own design. With them, a design needs a run in each scenario
that the model finds worst for it, and the model must be sure of the others.
"""

from dataclasses import replace

import numpy as np

from jnll.numerics import student
from jnll.studies.best_run import best_runs, has_crashed
from jnll.studies.search import local_optima
from jnll.studies.specification import Specification

# The margins that a design must keep from its limits, in scales of the outputs' Student's t.
TO_CONFIRM = float(student.quantile(0.9))
TO_TRY = float(student.quantile(0.975))  # a new design needs more, so that its runs are likely to confirm it


def confirmed_runs(asked: Specification) -> np.ndarray:
    """The rows of the best confirmed designs' runs. Of a design with several, it is that in its worst scenario."""
    if not asked.region.scenarios:
        return best_runs(*asked)
    sure, x = _with_caution(asked, TO_CONFIRM), asked.model.samples.x
    among = np.array([_worst_run(asked, row) == row and not len(_unconfirmed(asked, x[row])) for row in range(len(x))])
    return best_runs(*sure, among)


def none_confirmed(asked: Specification) -> str:
    if asked.region.scenarios:
        return "No design has been confirmed in its worst conditions. A larger budget would let the campaign go on."
    return "No run meets all the constraints."


def confirming_runs(asked: Specification, runs_left: int, seed: int) -> np.ndarray:
    """The scenarios that the best designs so far still lack; or else those of a better design, if the runs suffice.

    It is `(rows, n)`, and empty if there is no such design.
    """
    sure, x = _with_caution(asked, TO_CONFIRM), asked.model.samples.x
    best = x[best_runs(*sure)]
    for design in best:
        if 0 < len(lacking := _unconfirmed(asked, design)) <= runs_left:
            return lacking
    goal, *others = asked.goals
    if others:
        return x[:0]

    def search(own: Specification) -> np.ndarray:
        return local_optima(own.region, seed, own.goals[0], starts=3)[:1]

    likely = _with_caution(asked, TO_TRY)
    (design,) = new = likely.searched(search)
    is_better = np.all(goal.utility(new) > goal.utility(x[confirmed_runs(asked)]))
    if not is_better or not likely.region.allows(new) or has_crashed(asked.model.samples, asked.region, new):
        return x[:0]
    lacking = _unconfirmed(asked, design)
    return lacking if len(lacking) <= runs_left else x[:0]


def _with_caution(asked: Specification, score: float) -> Specification:
    return asked._replace(region=replace(asked.region, caution=score))


def _runs_of(asked: Specification, design: np.ndarray) -> np.ndarray:
    """The rows of the runs of a design `(n,)`, in any scenario."""
    scenarios = asked.region.scenarios
    return np.flatnonzero(np.all(scenarios(asked.model.samples.x)[:, 0] == scenarios(design)[0], axis=1))


def _in_runs(asked: Specification, rows: np.ndarray) -> np.ndarray:
    """`(rows, limits + goals)` the merits of one design, in the scenarios of its runs."""
    x, scenarios = asked.model.samples.x[rows], asked.region.scenarios
    return asked.over(replace(scenarios, values=x[:, scenarios.columns])).merits(x[:1])[0]


def _worst_run(asked: Specification, row: int) -> int:
    """Of the runs of this one's design, that which comes nearest to its critical scenario."""
    x, space = asked.model.samples.x, asked.model.space
    if len(rows := _runs_of(asked, x[row])) == 1:
        return row
    return int(rows[np.linalg.norm(space.unit(x[rows]) - space.unit(asked.at_worst(x[[row]])), axis=1).argmin()])


def _unconfirmed(asked: Specification, design: np.ndarray, tolerance: float = 0.02) -> np.ndarray:
    """The design in each scenario that is worst for some limit or goal, unless one of its runs is nearly as bad."""
    fine = asked.over(asked.region.scenarios.finely)
    merits, rows = fine.merits(design[None])[0], _runs_of(asked, design)
    if len(rows):
        is_open = merits.min(axis=0) < _in_runs(asked, rows).min(axis=0) - tolerance
    elif not np.any(is_open := np.ptp(merits, axis=0) > tolerance):  # any one run will do
        return asked.at_worst(design[None])
    return fine.region.scenarios(design)[np.unique(merits.argmin(axis=0)[is_open])]
