"""The runs of an output with places, in the units that its candidates work in."""

from typing import NamedTuple, Self

import numpy as np

from jnll.data.curves import Axis
from jnll.data.fields.places import Sites
from jnll.data.samples import Samples
from jnll.data.space import Space
from jnll.fitting.folds import Folds
from jnll.gp.indicators import Indicators
from jnll.gp.kriging import Kriged, cross_validated
from jnll.gp.runs import padded
from jnll.gp.validation import FOLDS
from jnll.model.chart import Chart
from jnll.model.maps import Linear
from jnll.model.scaling import Scaling
from jnll.numerics.arrays import TINY
from jnll.numerics.loops import Loops

MOST_KRIGED = 512  # runs


class PlacesData(NamedTuple):
    """All values are standardised by the same two numbers, so a place that hardly varies hardly counts."""

    samples: Samples  # as they were given
    chart: Chart
    indicators: Indicators
    w: np.ndarray  # (rows, features) the inputs in the unit box, with a column for each label
    s: np.ndarray | None  # (m,) the axis from 0 to 1, if there is one
    sites: Sites | None  # of a field that was given as `Fields`
    y: np.ndarray  # (rows, m) with NaN where not known
    grad: np.ndarray | None  # (rows, m, n) by the user's inputs
    noise: np.ndarray | None  # (rows, m) the stated variances
    folds: Folds

    @classmethod
    def of(cls, samples: Samples, space: Space) -> Self:
        known = samples.y[~np.isnan(samples.y)]
        scaling = Scaling.of(space, samples.x, known, np.ones(len(known), bool))
        if not samples.curves:  # its columns may be in different units, and a shift would cost the small ones digits
            scaling = scaling.replace(mean=np.zeros(()))
        indicators, in_box = Indicators.of(space), scaling.forward(samples.x)
        w, y = np.asarray(indicators(in_box)), np.asarray(scaling.standard(samples.y))
        stated = np.zeros(()) if samples.noise is None else samples.noise
        places = next(iter(samples.curves), None)
        return cls(
            samples=samples,
            chart=Chart(scaling, Linear(np.eye(len(samples.names)))),
            indicators=indicators,
            w=w,
            s=places.unit() if isinstance(places, Axis) else None,
            sites=places if isinstance(places, Sites) else None,
            y=y,
            grad=None if samples.grad is None else samples.grad / scaling.deviation,
            noise=(stated / scaling.deviation) ** 2 if stated.any() else None,
            folds=Folds.within(space, in_box, centred(y) @ leading_direction(y), space.is_finest(samples.x)),
        )

    @property
    def coordinates(self) -> np.ndarray | None:
        """`(m,)` or `(m, k)` those of the places from 0 to 1, if they have any."""
        return self.sites.unit() if self.sites and self.sites.whole.points else self.s

    @property
    def precisions(self) -> np.ndarray:
        """`(rows,)` about 1, and less for a run whose stated noise is larger than the others'."""
        if self.noise is None:
            return np.ones(len(self.y))
        variances = self.noise.mean(axis=1)
        precisions = 1 / (variances + variances.mean() / len(variances))  # no run counts as exact
        return precisions / np.median(precisions)

    @property
    def kriged_rows(self) -> np.ndarray:
        """As many as kriging can take, spread over the table."""
        return np.arange(len(self.y))[:: 1 + (len(self.y) - 1) // MOST_KRIGED]

    def kriged(self, columns: np.ndarray, loops: Loops, is_rough: bool = False) -> Kriged:
        """Kriging of centred columns `(rows, q)`, with one kernel for all. Every run has a held-out prediction."""
        rows, size = self.kriged_rows, abs(columns).max() + TINY
        folds = self.folds.labels(FOLDS)[rows], self.folds.needs_whole_fold[rows]
        found = cross_validated(self.w[rows], columns[rows] / size, self.precisions[rows], *folds, loops, is_rough)
        process = found.process.replace(weights=size * found.process.weights)
        if len(rows) == len(self.w):
            return Kriged(process, size * found.held_out, found.deviation)

        # The runs that were too many for the kriging are new to it.
        w = padded(self.w, process.runs.shape[1])
        held_out = np.asarray(process.kernel(w, process.runs) @ process.weights)
        deviation = np.sqrt(np.abs(process.variance(w)) + process.kernel.nugget)
        held_out[rows], deviation[rows] = size * found.held_out, found.deviation
        return Kriged(process, held_out, deviation)

    def mean_square(self, predicted: np.ndarray) -> float:
        """Of the residuals of predictions `(rows, m)`, at the finest level."""
        return float(np.nanmean((predicted - self.y)[self.folds.is_finest] ** 2))


def centred(y: np.ndarray) -> np.ndarray:
    """`(rows, m)` less the mean at each place, and 0 where a value is not known."""
    return np.nan_to_num(y - np.nanmean(y, axis=0))


def leading_direction(y: np.ndarray) -> np.ndarray:
    """`(m,)` the first principal direction of the runs `(rows, m)`."""
    return np.linalg.svd(centred(y[:: 1 + len(y) // MOST_KRIGED]), full_matrices=False)[2][0]


def are_fixed(y: np.ndarray, fewest_runs: int = 5) -> np.ndarray:
    """`(m,)` whether enough of the runs `(rows, m)` have each place, and all of those have the same value there."""
    return (np.nanmin(y, axis=0) == np.nanmax(y, axis=0)) & (np.sum(~np.isnan(y), axis=0) >= fewest_runs)
