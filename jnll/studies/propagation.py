"""What uncertain inputs do to the output."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from jnll.data.arrays import Numbers
from jnll.errors import InputError, JnllWarning
from jnll.model.model import Model
from jnll.studies.domain import one_output_of

__all__ = ["output_distribution"]


@dataclass(frozen=True)
class Distribution:
    """The model's output over some input samples. It leaves out the model's own error."""

    values: np.ndarray = field(repr=False)  # (rows,)
    mean: float
    std: float

    def quantile(self, share: float | Sequence[float]) -> np.ndarray | np.floating:
        """The value that this share of the outputs lies below."""
        return np.quantile(self.values, share)

    def chance_above(self, threshold: float) -> float:
        """The share of the outputs that pass the threshold."""
        if np.isnan(threshold):
            raise InputError("The threshold is NaN.")
        return float(np.mean(self.values > threshold))


def output_distribution(model: Model, x: Numbers) -> Distribution:
    """The output for input samples `(rows, n)`: its `values`, `mean`, `std`, `quantile` and `chance_above`.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] + x[1], [0, 0], [1, 1])
    >>> model = jnll.fit(ramp.sample(20), method=jnll.ActiveSubspace(), bounds=(0, 1))
    >>> output_distribution(model, [[0.1, 0.2], [0.9, 0.8]]).chance_above(1.0)
    0.5
    """
    model = one_output_of(model)
    x = np.atleast_2d(model.points(x))
    if len(x) == 0:
        raise InputError("There are no input samples.")
    with strays_reported(model, x):
        values = np.asarray(model.predict(x))
    return Distribution(values, float(values.mean()), float(values.std()))


@contextmanager
def strays_reported(model: Model, x: np.ndarray) -> Iterator[None]:
    """One warning about all points outside the model's space, in place of one from each prediction."""
    if message := model.space.complaint(x, model.names):
        warnings.warn(message, JnllWarning, stacklevel=4)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", JnllWarning)
        yield
