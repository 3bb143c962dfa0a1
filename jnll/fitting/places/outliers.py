"""Bad runs of a curve or a field, such as one that ends in zeros. They are judged as a whole."""

from collections.abc import Callable

import numpy as np

from jnll.data.joining import on_axes
from jnll.data.samples import Samples
from jnll.fitting.places.assembly import assembled
from jnll.fitting.places.candidates import Candidates, weighed
from jnll.fitting.places.network import Start
from jnll.fitting.requirements import FEWEST_FINEST, FEWEST_ROWS
from jnll.gp.outliers import MOST_OUTLIERS
from jnll.numerics.arrays import Array
from jnll.numerics.loops import Loops


def without_an_outlier(
    samples: Samples,
    is_good: np.ndarray,
    candidates: Candidates,
    candidates_of: Callable[[np.ndarray, Start | None], Candidates],
    loops: Loops,
    times_median: float = 4.0,  # the held-out error from which a run is suspect
    share_of_spread: float = 0.3,  # that an outlier's error must also pass
    share_left: float = 0.6,  # of the other runs' error, at most, once the suspects are left out
    times_others: float = 10.0,  # the error of a suspect then, from which it is an outlier
) -> tuple[np.ndarray, Candidates] | None:
    """The good runs without one more outlier, and their candidates; or None, if there is none.

    A bad run spoils the prediction of all others. One that is only hard to predict, as in a corner, does not. All
    suspects are left out together, or they would hide each other, but only the worst is blamed, which may explain all.
    """
    before = _errors_of_runs(candidates)
    spread = np.median(_root_mean_squares(candidates.data.y - np.nanmedian(candidates.data.y, axis=0)))
    least_error = share_of_spread * spread * candidates.data.chart.scaling.deviation
    is_suspect = before > max(times_median * np.median(before), least_error)
    rows = np.flatnonzero(is_good)
    trial = is_good & ~np.isin(np.arange(len(samples)), rows[is_suspect])
    if not is_suspect.any() or np.mean(~trial) > MOST_OUTLIERS or trial.sum() < FEWEST_ROWS:
        return None
    if candidates.space.is_finest(samples.x[trial]).sum() < FEWEST_FINEST:
        return None

    networks = candidates.networks  # which only carry on, since most suspects are cleared
    start = networks and Start(networks.members, candidates.data.samples.x, networks.folds)
    without = candidates_of(trial, start)
    after = _errors_of_runs(without)
    if np.linalg.norm(after) > share_left * np.linalg.norm(before[~is_suspect]):
        return None
    suspects = on_axes(samples[rows[is_suspect]], without.data.samples.curves)
    own = _root_mean_squares(assembled(without, loops).predictor.mean(suspects.x) - suspects.y)
    if own.max() < max(times_others * np.median(after), least_error):
        return None
    is_good = is_good & (np.arange(len(samples)) != rows[is_suspect][own.argmax()])
    return is_good, without if len(suspects) == 1 else candidates_of(is_good, start)


def _errors_of_runs(candidates: Candidates) -> np.ndarray:
    """`(rows,)` the root mean square held-out error of each, in the user's units."""
    residuals = weighed(candidates)[1] - candidates.data.y
    return _root_mean_squares(candidates.data.chart.scaling.deviation * residuals)


def _root_mean_squares(values: Array) -> np.ndarray:
    """Of each row, over the places that it has."""
    return np.sqrt(np.nansum(values**2, axis=1) / np.maximum(np.sum(~np.isnan(values), axis=1), 1))
