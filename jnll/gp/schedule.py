"""How much work a fit does: the length of its chains, what each step sees, and how many draws are kept."""

from typing import NamedTuple

import numpy as np

from jnll.gp.runs import Runs

LEG = 25  # steps in one compiled call, and between two states that may be kept
BLOCK_ROWS = 208  # the most values that one step sees, so its cost does not grow
BLOCK_COLUMNS = 20  # and the most columns of the gradients
DRAWN_OBSERVATIONS = 2500  # over all of a chain's draws: many observations make a draw dear, and the draws alike


class Schedule(NamedTuple):
    legs: int  # of a chain
    fold_legs: int  # for which a chain goes on without a fold's runs
    derivatives: int  # that one step sees
    most_draws: int  # from a chain

    def draws(self, runs: Runs) -> int:
        observations = runs.y.size + (0 if runs.gradients is None else runs.gradients.values.size)
        return int(np.clip(DRAWN_OBSERVATIONS // observations, 1, self.most_draws))


# A normal fold's hundred steps are three times the velocity's memory.
SCHEDULES = {
    "quick": Schedule(legs=4, fold_legs=1, derivatives=120, most_draws=1),
    "normal": Schedule(legs=24, fold_legs=4, derivatives=120, most_draws=6),
    "thorough": Schedule(legs=96, fold_legs=8, derivatives=120, most_draws=6),
}
# Many runs resolve detail in the gradients that a small block takes for noise.
DETAILED_SCHEDULES = SCHEDULES | {
    "normal": Schedule(legs=8, fold_legs=1, derivatives=520, most_draws=6),
    "thorough": Schedule(legs=32, fold_legs=4, derivatives=520, most_draws=6),
}


def schedule_for(runs: Runs, effort: str) -> Schedule:
    """Where a step sees only some columns, more steps do more good than larger ones."""
    rows, n = runs.x.shape
    is_detailed = runs.gradients is not None and rows > BLOCK_ROWS and n <= BLOCK_COLUMNS
    return (DETAILED_SCHEDULES if is_detailed else SCHEDULES)[effort]
