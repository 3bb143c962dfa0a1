"""What every kind of model can do. Each answer is written once, against this."""

from dataclasses import fields
from typing import Self

import numpy as np
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.model.chart import Chart
from jnll.model.predictive import Predictive
from jnll.numerics.arrays import Array
from jnll.numerics.correlation import correlation_root
from jnll.numerics.random import standard_normal


class Predictor(struct.PyTreeNode):
    """A function of points `(..., n)` with its uncertainty, in the user's units. It checks nothing and never warns.

    NumPy arrays give NumPy results, and JAX arrays JAX's. A predictor of m outputs adds a last axis of m.
    """

    chart: Chart

    def mean(self, x: Array) -> Array:
        """The prediction, `(...)`: the median. Where two regimes are both likely, it is their trimmed mean."""
        raise NotImplementedError

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """`(...)` and `(..., n)`."""
        raise NotImplementedError

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        """The distribution of a new run, or of the noise-free output. It needs `knows_its_error`."""
        raise NotImplementedError

    def covariance(self, a: Array, b: Array) -> Array:
        """Of one output's noise-free errors, `(len(a), len(b))`, as a share of the output's variance over the runs."""
        raise NotImplementedError

    def noise(self, x: Array) -> Array:
        """The standard deviation of repeats of a run, `(...)`."""
        raise NotImplementedError

    def transform(self, x: Array) -> Array:
        """The active coordinates, `(..., active)`. By default, the standard output."""
        return self.chart.scaling.standard(self.mean(x))[..., None]

    def link(self, t: Array) -> Array:
        """The output, from the active coordinates."""
        return self.chart.scaling.output(t[..., 0])

    @property
    def active(self) -> int:
        return 1

    @property
    def knows_its_error(self) -> bool:
        return True

    @property
    def blind_spots(self) -> BlindSpots | None:
        """What the design cannot show, if the predictive distribution allows for it."""
        return None

    def with_residuals(self, residuals: Array) -> Self:
        """A predictor that knows its error, given its residuals on runs that it has not seen."""
        return self

    def standardised_by(self, y: np.ndarray) -> Self:
        """With the output, standardised by these values of it, as its active coordinate."""
        size = abs(y).max() or 1.0  # dividing by it keeps the squares in range
        mean, deviation = np.asarray(y.mean()), np.asarray(size * np.std(y / size) or 1.0)
        return self.replace(
            chart=self.chart.replace(scaling=self.chart.scaling.replace(mean=mean, deviation=deviation))
        )

    def at_places(self, columns: np.ndarray, between: np.ndarray | None = None) -> "Predictor":
        """For an output with places: the predictor of some of them, and of any weighted means of those.

        Args:
            columns: `(q,)` rising indices of places.
            between: `(q, p)` weights that interpolate p results from theirs.
        """
        raise NotImplementedError

    def at_place(self, column: int) -> "Predictor":
        """For an output with places: the predictor of one of them, as a number."""
        raise NotImplementedError

    def __getstate__(self) -> dict[str, object]:
        """Without what it has worked out and kept."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        """Joint draws `(count, rows)` of the noise-free output, by a Student's t copula.

        `stretch (count, 1)` turns each draw's normal scores into t scores.
        """
        root = correlation_root(self.covariance(x, x))
        normal = standard_normal(key, (len(stretch), len(x)), like=(x, root)) @ root.T
        return self.predictive(x, noise=False).curve(stretch * normal)
