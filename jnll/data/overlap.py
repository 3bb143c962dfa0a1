"""Which of some new runs a model has already, and which of its own runs they correct."""

import numpy as np
from scipy.spatial import KDTree

from jnll.data.samples import Samples, copies_are_repeats, gradients_or_nan, places
from jnll.errors import warn

ROUNDING = 1e-12  # the share of a number that a spreadsheet may lose


def overlap(old: Samples, new: Samples, tolerance: np.ndarray) -> tuple[list[int], list[int]]:
    """The rows of the old runs, and of the new, that must not count when the two are joined.

    Both must have the same columns and codes.

    A new run that has the inputs and the outputs of an old one is that run again, and the fuller record of it stays.
    One that has the inputs and other outputs is a correction if it comes with most of the old runs, as in a table that
    has grown. On its own it is a repeat of a noisy run.

    `tolerance`, in the shape of `old.y`, is how far two records of one output may differ beyond rounding.
    """
    size = np.maximum(abs(old.x).max(axis=0), np.finfo(float).tiny)
    at_same_point = KDTree(new.x / size).query_ball_point(old.x / size, ROUNDING, p=np.inf, return_sorted=True)

    def agree(i: int, j: int) -> bool:
        return not np.any(abs(new.y[j] - old.y[i]) > tolerance[i] + ROUNDING * abs(old.y[i]))

    same = _paired({i: [j for j in rows if agree(i, j)] for i, rows in enumerate(at_same_point)})
    taken = set(same.values())
    clashes = _paired({i: sorted(set(rows) - taken) for i, rows in enumerate(at_same_point) if i not in same})
    has_grown = len(same) > len(old) / 2
    if not has_grown and copies_are_repeats(old):
        return [], []

    clashing = places(new, np.array([*clashes.values()], int))
    if clashes and has_grown:
        warn(f"The model's runs are corrected by {clashing} of the new table.")
    elif clashes and old.noise is None and len(np.unique(old.x, axis=0)) == len(old):
        warn(
            f"The model has runs with the same inputs as {clashing} of the new ones, "
            "but with other outputs. Both count, as repeats of a noisy run. To correct a run, give the whole table."
        )
    renewed = {i for i, j in same.items() if _says_more(_record(new, j), _record(old, i))}
    return [*renewed, *(clashes if has_grown else ())], [j for i, j in same.items() if i not in renewed]


def _paired(choices: dict[int, list[int]]) -> dict[int, int]:
    """For each old row, the first of its choices among the new rows that no earlier one has taken."""
    owners: dict[int, int] = {}
    for i, rows in choices.items():
        free = [j for j in rows if j not in owners]
        if free:
            owners[free[0]] = i
    return {i: j for j, i in owners.items()}


def _record(runs: Samples, row: int) -> np.ndarray:
    """All that one run gave, with NaN for what it lacks."""
    return np.append(runs.y[row], gradients_or_nan(runs)[row])


def _says_more(new: np.ndarray, old: np.ndarray) -> bool:
    """Whether the new record of a run lacks no more than the old one, and is not just a copy of it."""
    is_copy = np.allclose(new, old, rtol=ROUNDING, atol=0, equal_nan=True)
    return not is_copy and np.isnan(new).sum() <= np.isnan(old).sum()
