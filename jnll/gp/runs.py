"""The runs as the process sees them: in [0, 1], and padded to one of a few sizes so that a refit seldom compiles."""

from typing import NamedTuple

import numpy as np

from jnll.numerics.arrays import Array, Index, Scalar, is_jax, take, xp
from jnll.numerics.precision import rounded

ROW_SIZES = (32, 48, 64, 80, 104, 128, 160, 208, 288, 384, 512, 768, 1024, 1280, 1792, 2560)
FEWEST_WITHOUT_GRADIENTS = 48  # rows: a fit of these is so quick that a smaller size would not repay its compiling
INPUT_STEP = 8  # without gradients, a padded input costs next to nothing
MID_RANGE = 0.5
FEWEST_JUDGED = 16  # runs of the finest level


class Gradients(NamedTuple):
    values: Array  # (rows, n)
    is_known: Array  # (rows, n)


class Runs(NamedTuple):
    """Masks hold 0 and 1."""

    x: Array  # (rows, n)
    y: Array  # (rows,)
    has_value: Array  # (rows,)
    gradients: Gradients | None
    varies: Array  # (n,)
    relevance: Array  # (n,) what is expected of each input before the runs are seen
    known_variance: Array  # (rows,) of each value, from stated standard errors or from rounding
    repeat_variance: Array  # among repeats of a run, so that no residual of that size passes for an outlier
    sides: Array  # (rows,) each run's regime, from 0
    fidelities: Array | None = None  # (levels, n) 1 in the indicator column of each, from the cheapest

    @property
    def is_finest(self) -> Array:
        """`(rows,)` 1 for each value at the finest level, which alone can test the model."""
        return self.has_value if self.fidelities is None else self.has_value * (self.x @ self.fidelities[-1])

    @property
    def may_be_outlier(self) -> Array:
        """`(rows,)` all values, but for a few fine runs among cheap ones: each may be all that shows a difference."""
        if self.fidelities is None:
            return self.has_value
        return self.has_value - self.is_finest * (self.is_finest.sum() < FEWEST_JUDGED)

    def over_levels(self, fidelities: Array) -> "Runs":
        """With these columns as the levels' indicators, and no longer as inputs."""
        fidelities = padded(fidelities, self.x.shape[1])
        is_input = 1 - fidelities.sum(axis=0)
        return self._replace(varies=is_input * self.varies, relevance=is_input * self.relevance, fidelities=fidelities)

    def rows(self, index: Index) -> "Runs":
        by_row = ("x", "y", "has_value", "gradients", "known_variance", "sides")
        return self._replace(**{name: take(getattr(self, name), index) for name in by_row})

    def keeping(self, kept: Array) -> "Runs":
        """With only these rows known."""
        gradients = self.gradients and self.gradients._replace(is_known=self.gradients.is_known * kept[:, None])
        return self._replace(has_value=self.has_value * kept, gradients=gradients)

    def mean(self, values: Array) -> Array:
        """Over the rows that have a value."""
        return self.has_value @ values / self.has_value.sum()


class OutputRange(NamedTuple):
    """Of the good values, which the process sees as 0 to 1."""

    lowest: Array
    width: Array

    @classmethod
    def of(cls, y: Array, is_good: Array) -> "OutputRange":
        lowest = xp.min(y, where=is_good, initial=np.inf)
        width = xp.max(y, where=is_good, initial=-np.inf) - lowest
        return cls(lowest, xp.where(width > 0, width, 1))

    def to_unit(self, y: Array) -> Array:
        return (y - self.lowest) / self.width

    def from_unit(self, unit: Array) -> Array:
        return self.lowest + self.width * unit


def padded_runs(
    x: Array, y: Array, grad: Array | None, has_value: Array, has_gradient: Array, relevance: Scalar = 1.0
) -> Runs:
    """From runs that lie in [0, 1], where `has_value` and `has_gradient` say which rows count."""
    varies = xp.ptp(x, axis=0) > 0
    fewest_rows = max(len(x), FEWEST_WITHOUT_GRADIENTS if grad is None else 0)
    rows = min(size for size in ROW_SIZES if size >= fewest_rows)
    n = x.shape[1] + (-x.shape[1] % INPUT_STEP if grad is None else 0)
    gradients = None
    if grad is not None:
        is_known = ~xp.isnan(grad) & varies & (has_value & has_gradient)[:, None]
        gradients = Gradients(padded(rounded(xp.where(is_known, grad, 0)), rows, n), padded(1.0 * is_known, rows, n))
    return Runs(
        x=padded(rounded(x), rows, n),
        y=padded(rounded(xp.where(has_value, y, MID_RANGE)), rows),
        has_value=padded(1.0 * has_value, rows),
        gradients=gradients,
        varies=padded(1.0 * varies, n),
        relevance=padded(rounded(varies * relevance), n),
        known_variance=np.zeros(rows),
        repeat_variance=np.zeros(()),
        sides=np.zeros(rows),
    )


def padded(array: Array, *sizes: int) -> Array:
    """With zeros after its last axes, up to these sizes."""
    shape = (*array.shape[: -len(sizes)], *sizes)
    if is_jax(array):
        return xp.pad(array, [(0, size - own) for size, own in zip(shape, array.shape, strict=True)])
    whole = np.zeros(shape, array.dtype)  # np.pad would take a tenth of a prediction's time
    whole[tuple(map(slice, array.shape))] = array
    return whole
