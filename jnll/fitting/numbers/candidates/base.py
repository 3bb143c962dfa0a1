"""A fitted candidate, and the two kinds of function that give one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jnll.fitting.numbers.context import Context
from jnll.fitting.numbers.process import Assumptions, FittedProcess
from jnll.fitting.numbers.score import HeldOut, Ties
from jnll.gp.edges.switch import Switch
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import TINY, Array

NEARLY_EXACT = 2e-3  # a held-out error, in standard deviations, that leaves another explanation nothing to gain


class Fit(NamedTuple):
    """A candidate that has been fitted and cross-validated."""

    predictor: Predictor
    held_out: HeldOut
    is_seen: Array  # (rows,) the runs that it is fitted to
    process: FittedProcess  # a rival keeps this and the next two of the best process, which it has started from
    ties: Ties  # the explanation of tied outputs that suits that process best
    score: float  # the log score of that process
    name: str
    switch: Switch | None = None  # between its regimes, if it has any


# From the processes so far, the assumptions of one more; or None if it cannot win. It changes the assumptions of the
# best one so far, and so variants add up.
Variant = Callable[[Context, list[Fit]], Assumptions | None]

# From the candidates so far, of which the best process comes first, a model of another kind; or None if it cannot win.
# One that was fitted, and found to add nothing, gives that best process back.
Rival = Callable[[Context, list[Fit]], Fit | None]


def best_of(processes: list[Fit]) -> Fit:
    """The one with the highest score, or the earliest of several."""
    return max(processes, key=lambda fit: fit.score)


def absolute_residuals(context: Context, fit: Fit) -> np.ndarray:
    """`(rows,)` of its process's held-out predictions, given each run's regime."""
    return np.abs(fit.process.held_out.prediction - context.data.y)


def metric_of(context: Context, fit: Fit, even_share: float = 0.03) -> np.ndarray:
    """`(n,)` factors on the inputs, under which their variances add up to about 1, each by how much it matters.

    `even_share` goes to all inputs alike, since a process may see nothing of one that only causes a jump.
    """
    x = context.data.x
    varies = np.ptp(x, axis=0) > 0
    shares = fit.process.metric[: x.shape[1]] ** 2 + even_share / varies.sum()
    return varies * np.sqrt(shares / (x.var(axis=0) + TINY))
