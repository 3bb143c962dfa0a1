"""How much work a fit does: the length of its chains, what each step sees, and how many draws are kept."""

from math import ceil
from typing import NamedTuple

import numpy as np

from jnll.gp.runs import Runs

LEG = 25  # steps in one compiled call, and between two states that may be kept
BLOCK_COLUMNS = 20  # the most columns of the gradients that one step sees
DRAWN_OBSERVATIONS = 2500  # over all of a chain's draws: many observations make a draw costly, and the draws alike
RESUMED_SHARE = 1 / 8  # of the late legs, that an update takes


class Budget(NamedTuple):
    """The most that one step sees, so that its cost does not grow with the table."""

    values: int
    derivatives: int


SMALL = Budget(values=208, derivatives=120)

# Many runs resolve detail that a small block takes for noise.
LARGE = Budget(values=512, derivatives=0)
LARGE_WITH_GRADIENTS = Budget(values=208, derivatives=520)

# The gradients of a hundred runs do too.
MANY_DERIVATIVES = Budget(values=208, derivatives=400)


class Schedule(NamedTuple):
    early_legs: int  # with small blocks, after which a chain that lags is restarted
    late_legs: int  # from which the draws come
    fold_legs: int  # for which a chain goes on without a fold's runs
    most_draws: int  # from a chain
    late_budget: Budget = SMALL
    edge_chains: int = 12  # at most, for the edge of a second regime
    held_legs: int = 0  # over which the entries of `Prior.held_at_first` stay at 0

    @property
    def legs(self) -> int:
        return self.early_legs + self.late_legs

    def resumed(self) -> "Schedule":
        """For chains that have settled already. They skip the early legs."""
        late_legs = ceil(RESUMED_SHARE * self.late_legs)
        most_draws = min(self.most_draws, late_legs)
        return self._replace(late_legs=late_legs, fold_legs=ceil(self.fold_legs / 2), most_draws=most_draws)

    def draws(self, runs: Runs) -> int:
        observations = runs.y.size + (0 if runs.gradients is None else runs.gradients.values.size)
        return int(np.clip(DRAWN_OBSERVATIONS // observations, 1, min(self.most_draws, self.late_legs)))


# A normal fold's hundred steps are three times the velocity's memory.
SCHEDULES = {
    "quick": Schedule(early_legs=3, late_legs=1, fold_legs=1, most_draws=1, edge_chains=3),
    "normal": Schedule(early_legs=10, late_legs=14, fold_legs=4, most_draws=6),
    "thorough": Schedule(early_legs=40, late_legs=56, fold_legs=8, most_draws=6),
}
GRADIENT_SCHEDULES = SCHEDULES | {
    "normal": Schedule(10, 6, 2, 6, MANY_DERIVATIVES),
    "thorough": Schedule(40, 28, 4, 6, MANY_DERIVATIVES),
}
LARGE_SCHEDULES = SCHEDULES | {
    "normal": Schedule(16, 8, 1, 6, LARGE),
    "thorough": Schedule(40, 56, 8, 6, LARGE),
}
LARGE_GRADIENT_SCHEDULES = SCHEDULES | {
    # Where gradients are exact, the noise has many decades to fall, which takes many early legs.
    "normal": Schedule(24, 6, 1, 6, LARGE_WITH_GRADIENTS, held_legs=24),
    "thorough": Schedule(60, 28, 4, 6, LARGE_WITH_GRADIENTS, held_legs=60),
}


def schedule_for(runs: Runs, effort: str) -> Schedule:
    """Where a step sees only some columns of the gradients, more steps do more good than larger ones."""
    rows, n = runs.x.shape
    is_large = rows > SMALL.values
    if runs.gradients is None:
        return (LARGE_SCHEDULES if is_large else SCHEDULES)[effort]
    if n > BLOCK_COLUMNS or (not is_large and rows * n <= MANY_DERIVATIVES.derivatives):
        return SCHEDULES[effort]
    return (LARGE_GRADIENT_SCHEDULES if is_large else GRADIENT_SCHEDULES)[effort]
