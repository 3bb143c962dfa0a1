"""What uncertain inputs do to the output."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.stats import beta

from jnll.data.arrays import Numbers
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count, require_level, warn
from jnll.model.model import Model
from jnll.progress import counts_points
from jnll.studies.domain import one_output_of, strays_reported
from jnll.studies.uncertainty.risk import failure_probability
from jnll.studies.uncertainty.scatter import DRAWN_POINTS, DRAWS, Scatter, error_draws, warn_of_strays

SAMPLES = 2**15
FEW = 10  # samples beyond a threshold, which give its chance to within a third
ENOUGH = 300  # or to within a few per cent, if they are spread evenly

Interval = tuple[float, float]


@dataclass(frozen=True)
class Distribution:
    """The predicted output as the inputs scatter. The model's own error is shown apart, in the two intervals."""

    values: np.ndarray = field(repr=False)  # (rows,)
    mean: float
    std: float
    _model: Model = field(repr=False)
    _x: np.ndarray = field(repr=False)
    _inputs: Uncertain | None = field(repr=False)
    _level: float = field(repr=False)
    _seed: int = field(repr=False)

    @property
    def target(self) -> str:
        return self._model.targets[0]

    @property
    def mean_interval(self) -> Interval | None:
        """What the mean may be, given the model's error; or None for a model without intervals."""
        return self._intervals and self._intervals[0]

    @property
    def std_interval(self) -> Interval | None:
        """The same for the standard deviation."""
        return self._intervals and self._intervals[1]

    def quantile(self, share: float | Sequence[float]) -> np.ndarray | np.floating:
        """The value that this share of the outputs lies below."""
        return np.quantile(self.values, share)

    def chance_above(self, threshold: float) -> float:
        """That the output passes the threshold. If too few samples do, it warns, or with `Uncertain` samples more."""
        if np.isnan(threshold):
            raise InputError("The threshold is NaN.")
        count, rows = int(np.sum(self.values > threshold)), len(self.values)
        if self._inputs is not None and self._inputs.varying and count < ENOUGH and np.isfinite(threshold):
            failure = f"{self.target} > {float(threshold)!r}"
            return failure_probability(self._model, failure, self._inputs, seed=self._seed).probability
        if count < min(FEW, rows / FEW):
            warn(
                f"Only {count} of {rows:,} samples pass {threshold:g}, so the chance may be anything up to "
                f"{most_plausible_share(count, rows):.2g}. jnll.failure_probability finds small chances."
            )
        return count / rows

    @cached_property
    def _intervals(self) -> tuple[Interval, Interval] | None:
        """A few of the points are enough to find what each draw changes."""
        if not self._model.predictor.knows_its_error:
            return None
        rows = np.arange(len(self._x))
        rows = (rows if self._inputs else np.random.default_rng(self._seed).permutation(rows))[:DRAWN_POINTS]
        draws, predicted = error_draws(self._model, self._x[rows], DRAWS, self._seed), self.values[rows]
        means = self.mean + draws.mean(axis=1) - predicted.mean()
        deviations = np.maximum(self.std + draws.std(axis=1) - predicted.std(), 0)

        def interval(plausible: np.ndarray, estimate: float) -> Interval:
            lower, upper = np.quantile(plausible, [(1 - self._level) / 2, (1 + self._level) / 2]).tolist()
            return min(lower, estimate), max(upper, estimate)

        return interval(means, self.mean), interval(deviations, self.std)


@counts_points("Propagating")
def output_distribution(model: Model, x: Uncertain | Numbers, *, level: float = 0.9, seed: int = 0) -> Distribution:
    """The output under uncertain inputs, or for input samples `(rows, n)`, in the output's units.

    It has `values`, `mean`, `std`, `quantile` and `chance_above`. `mean_interval` and `std_interval` show, at this
    `level`, how far the model's own error may have moved the two.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] + x[1], [0, 0], [1, 1])
    >>> model = jnll.fit(ramp.sample(20), method=jnll.ActiveSubspace(), bounds=(0, 1))
    >>> output_distribution(model, [[0.1, 0.2], [0.9, 0.8]]).chance_above(1.0)
    0.5
    >>> round(output_distribution(model, jnll.Uncertain({"x1": "normal(mean=0.5, std=0.1)", "x2": 0.2})).std, 3)
    0.1
    """
    model = one_output_of(model)
    require_level(level)
    require_count("seed", seed, least=0)
    inputs = x if isinstance(x, Uncertain) else None
    if inputs is not None:
        scatter = Scatter.of(model, inputs)
        warn_of_strays(model, scatter)
        points = scatter.points(SAMPLES, seed)
        values = np.asarray(model.predictor.mean(points))
    else:
        points = np.atleast_2d(model.points(x))
        if len(points) == 0:
            raise InputError("There are no input samples.")
        with strays_reported(model, points):
            values = np.asarray(model.predict(points))
    return Distribution(values, float(values.mean()), float(values.std()), model, points, inputs, level, seed)


def most_plausible_share(count: int, rows: int) -> float:
    """The one-sided 95 % bound of Clopper and Pearson."""
    return float(beta.ppf(0.95, count + 1, rows - count))
