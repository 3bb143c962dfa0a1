"""Where to run the simulation next."""

import warnings
from collections.abc import Callable

import jax
import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.arrays import Numbers
from jnll.data.categories import labelled
from jnll.data.samples import as_points
from jnll.data.space import Fixed
from jnll.errors import InputError, JnllWarning, require_count
from jnll.model.model import Model
from jnll.studies.acquisition.base import choose_batch
from jnll.studies.acquisition.improvement import ExpectedImprovement, Incumbent
from jnll.studies.acquisition.variance import VarianceReduction
from jnll.studies.best_run import best_run
from jnll.studies.candidates import Candidates
from jnll.studies.domain import Aim, Goal, goal_of
from jnll.studies.limits import GivenLimits
from jnll.studies.neighbourhood import Neighbourhood
from jnll.studies.region import Region
from jnll.studies.search import infeasible, is_feasible, require_feasible
from jnll.studies.spreading import spread_within

__all__ = ["suggest"]

CANDIDATES = 2048
REFERENCES = 1024  # points at which the variance is to fall
MOST_FITS = 6  # of a model of several outputs: those that are known worst decide
REMEMBERED = 4096  # of the latest runs, which are not proposed again
MOST_SUGGESTIONS = 1000
SAME = 1e-6  # in widths of the box

IsNew = Callable[[np.ndarray], np.ndarray]


def suggest(
    model: Model,
    count: int,
    seed: int = 0,
    *,
    minimize: Aim = None,
    maximize: Aim = None,
    subject_to: GivenLimits = None,
    pending: Numbers = None,
    fixed: Fixed = None,
) -> np.ndarray:
    """`(count, n)` valid inputs for the next runs, the best first. They keep away from `model.samples.failed`.

    Without an aim, each run in turn takes the most off the model's mean variance. A run is proposed again only if
    the runs have stated noise, or repeats that differ.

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
    region = Region.of(model, fixed, subject_to)
    model = jax.device_get(model)
    if not region.space.free.any():
        raise InputError("Every input is fixed, so there is nothing to choose.")
    goal = goal_of(model, minimize, maximize)
    under_way = np.zeros((0, len(model.names)))
    if pending is not None and len(pending):
        under_way = np.atleast_2d(as_points(pending, model.names, model.space.levels, "pending"))

    is_new = _novelty(model, region, under_way)
    if goal is None:
        found = _most_informative(model, region, under_way, is_new, count, seed)
    else:
        found = _most_promising(model, goal, region, under_way, is_new, count, seed)
    if len(found) < count:
        raise InputError(f"Only {len(found)} new designs were found within the bounds and limits. Ask for fewer.")
    return labelled(found, model.space.levels)


def _novelty(model: Model, region: Region, pending: np.ndarray) -> IsNew:
    failed = pending[:0] if model.samples.failed is None else model.samples.failed
    is_noisy = any(map(_repeats_differ, model.fits))  # a repeat then tells something new
    taken = model.space.unit(failed if is_noisy else np.vstack([model.samples.x[-REMEMBERED:], failed, pending]))

    def is_new(x: np.ndarray) -> np.ndarray:
        gaps = cdist(model.space.unit(x), taken, "chebyshev").min(axis=1, initial=np.inf)
        return (gaps > SAME) & (region.space.off_ties(x) < SAME)

    return is_new


def _repeats_differ(model: Model) -> bool:
    """Noise that was only learned does not show that: it may be roughness."""
    found, stated = model.diagnostics.findings, model.samples.noise
    return bool((found is not None and found.repeat_deviation > 0) or (stated is not None and stated.any()))


def _most_informative(
    model: Model, region: Region, pending: np.ndarray, is_new: IsNew, count: int, seed: int
) -> np.ndarray:
    require_feasible(region, seed)
    candidates = spread_within(region, CANDIDATES, seed + 1, near_faces=True)
    candidates = candidates[is_new(candidates)]
    if len(candidates) <= count:
        return candidates
    varying = [fit for fit in model.fits if np.ptp(fit.samples.y)]
    worst_known = sorted(varying, key=lambda fit: float(fit.diagnostics.q2 or 0))[:MOST_FITS]
    x = np.vstack([pending, candidates])
    references = spread_within(region, REFERENCES, seed)
    acquisition = VarianceReduction.of([fit.predictor for fit in worst_known], x, references)
    return x[choose_batch(acquisition, count, len(pending))]


def _most_promising(
    model: Model, goal: Goal, region: Region, pending: np.ndarray, is_new: IsNew, count: int, seed: int
) -> np.ndarray:
    goal.model.require_error()
    require_feasible(region.on_inputs(), seed)
    if not is_feasible(region, seed):
        warnings.warn(f"{infeasible(region, seed)} These runs come nearest to it.", JnllWarning, stacklevel=3)
    incumbent = None
    if (row := best_run(model, goal, region)) is not None:
        best = model.samples.x[row]
        incumbent = Incumbent(float(goal.worth(best)), Neighbourhood.around(best, model.samples.x, region.space))
    candidates = Candidates(goal, region, incumbent, is_new).shortlist(count, len(pending), seed)
    if len(candidates) < count:
        return candidates
    x = np.vstack([pending, candidates])
    return x[choose_batch(ExpectedImprovement.of(x, goal, region, incumbent), count, len(pending))]
