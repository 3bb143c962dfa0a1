"""Where to run the simulation next."""

import warnings
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from jnll.answers.domain import one_output_of
from jnll.answers.exploration import most_telling
from jnll.answers.improvement import most_promising
from jnll.answers.region import Region
from jnll.answers.search import infeasible, spread_within, summits
from jnll.data.categories import labelled
from jnll.data.samples import as_points
from jnll.data.space import Fixed
from jnll.errors import InputError, JnllWarning, require_count
from jnll.model.model import Model

__all__ = ["suggest"]

CANDIDATES, REFERENCES, REMEMBERED = 2048, 1024, 4096
MOST_SUGGESTIONS = 1000
SAME = 1e-6  # in widths of the box


def suggest(
    model: Model,
    count: int,
    seed: int = 0,
    *,
    minimize: str | bool | None = None,
    maximize: str | bool | None = None,
    subject_to: Any = None,
    pending: Any = None,
    fixed: Fixed = None,
) -> np.ndarray:
    """`(count, n)` valid inputs for the next runs, the best first. They keep away from `model.samples.failed`.

    Without an aim, each run in turn takes the most off the model's mean variance.

    Args:
        minimize, maximize: the output whose best design to seek, or True if there is only one.
        subject_to: limits, as for `jnll.minimize`. While no run keeps them, the aim is to find one that does.
        pending: `(rows, n)` runs that are under way, and so are not proposed again.
        fixed: maps names or indices of inputs to values to keep.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(20), method=jnll.ActiveSubspace())
    >>> suggest(model, 5, subject_to="beta1 + beta2 <= 0.5").shape
    (5, 8)
    """
    require_count("count", count, most=MOST_SUGGESTIONS)
    region, aims = Region.of(model, fixed, subject_to), {-1: minimize, 1: maximize}
    space, aims = region.space, {sign: aim for sign, aim in aims.items() if aim is not None and aim is not False}
    if not space.free.any():
        raise InputError("Every input is fixed, so there is nothing to choose.")
    if len(aims) > 1:
        raise InputError("Give one of minimize and maximize. A second aim can be a limit, in subject_to.")
    n = len(space.free)
    pending = (
        np.zeros((0, n))
        if pending is None or not len(pending)
        else as_points(pending, model.names, space.levels, "pending").reshape(-1, n)
    )
    failed = np.zeros((0, n)) if model.samples.failed is None else model.samples.failed
    taken = model.space.unit(np.vstack([model.samples.x[-REMEMBERED:], failed, pending]))

    def is_new(x: np.ndarray) -> np.ndarray:
        return (cdist(model.space.unit(x), taken, "chebyshev").min(axis=1) > SAME) & (space.off_ties(x) < SAME)

    sure = region.keeping([not limit.outputs for limit in region.limits]) if aims else region
    if sure.limits and sure.excess(summits(None, sure, 1, seed, climbs=2)[:1]).any():
        raise infeasible(sure, seed)
    if aims:
        ((sign, aim),) = aims.items()
        if region.models and region.excess(summits(None, region, 1, seed, climbs=2)[:1]).any():
            warnings.warn(f"{infeasible(region, seed)} These runs come nearest to it.", JnllWarning, stacklevel=2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JnllWarning)  # earlier runs may lie outside the bounds
            found = most_promising(
                model, one_output_of(model, None if aim is True else aim), sign, region, count, seed, pending, is_new
            )
    else:
        candidates = spread_within(region, CANDIDATES, seed + 1, near_faces=True)
        found = candidates[is_new(candidates)]
        if len(found) > count:
            found = most_telling(
                model, np.vstack([pending, found]), spread_within(region, REFERENCES, seed), count, len(pending)
            )
    if len(found) < count:
        raise InputError(f"Only {len(found)} new designs were found within the bounds and limits. Ask for fewer.")
    return labelled(found, space.levels)
