"""The paper's predictor: `f(x) ≈ link(head(g(x)))`, where g is an invertible map of the scaled inputs."""

from typing import Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.errors import InputError
from jnll.model.chart import Chart
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.nll.links.base import Curve
from jnll.nll.residuals import Residuals
from jnll.numerics.arrays import Array, xp
from jnll.numerics.rowwise import over_rows

GRADIENT_BLOCK = 16  # points: a search asks for one at a time

# The prior for the errors' covariance.
MOST_RUNS = 2500  # that it is conditioned on
NUGGET = 1e-5
LEAST_SHARE = 1e-3  # of the squared gradients, that any input is credited with
MEAN_SQUARED_GAP = 1 / 6  # between two uniform numbers in [0, 1]


class Head(Protocol):
    """From all coordinates z to the active ones. The scaled point x comes along to save inverting the map."""

    def __call__(self, z: Array, x: Array, /) -> Array: ...


class Leading(struct.PyTreeNode):
    """The paper's head: the first coordinates."""

    active: int = struct.field(pytree_node=False)

    def __call__(self, z: Array, x: Array) -> Array:
        return z[: self.active]


class ErrorModel(Protocol):
    def predictive(self, predictor: "LevelSet", x: Array, /) -> Predictive: ...


class Composition(struct.PyTreeNode):
    """The model as functions of one point in the user's units."""

    chart: Chart
    head: Head
    curve: Curve

    def transform(self, x: Array) -> Array:
        scaled = self.chart.scaling.forward(x)
        return self.head(self.chart.map.forward(scaled), scaled)

    def link(self, t: Array) -> Array:
        return self.chart.scaling.output(self.curve(t))

    def value(self, x: Array) -> Array:
        return self.link(self.transform(x))

    def value_and_gradient(self, x: Array) -> Array:
        return jnp.append(*jax.value_and_grad(self.value)(x))


class LevelSet(Predictor):
    """It knows its error only once it has been given its residuals on unseen runs."""

    head: Head
    curve: Curve
    runs: Array  # (rows, n) scaled inputs, near which the errors are taken to be small
    error: ErrorModel | None = None

    @classmethod
    def of(cls, chart: Chart, head: Head, curve: Curve, runs: Array) -> Self:
        return cls(chart, head, curve, runs[:: 1 + len(runs) // MOST_RUNS])

    @property
    def composition(self) -> Composition:
        return Composition(self.chart, self.head, self.curve)

    def mean(self, x: Array) -> Array:
        return over_rows(Composition.value, self.composition, x)

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        packed = over_rows(Composition.value_and_gradient, self.composition, x, block=GRADIENT_BLOCK)
        return packed[..., 0], packed[..., 1:]

    def transform(self, x: Array) -> Array:
        return over_rows(Composition.transform, self.composition, x)

    def link(self, t: Array) -> Array:
        return over_rows(Composition.link, self.composition, t)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        """Residuals do not tell noise from error, so `noise` changes nothing."""
        if self.error is None:
            raise InputError("This model has no intervals, since it saw no validation rows.")
        return self.error.predictive(self, x)

    def covariance(self, a: Array, b: Array) -> Array:
        """Of a Gaussian process through the runs that varies most where, and along the inputs where, the model does.

        The method has no posterior, so this says where errors are larger and alike, but not how large they are.
        """
        scaling = self.chart.scaling
        at_runs = self._squared_gradients(scaling.inverse(self.runs))
        typical = xp.where(at_runs.any(), at_runs.mean(), 1)
        shares = xp.where(at_runs.any(axis=0), at_runs.mean(axis=0) / typical, 1)  # a category has no gradient
        weights = (shares + LEAST_SHARE) ** 0.25 * (xp.ptp(self.runs, axis=0) > 0)
        inverse_lengthscales = weights / xp.sqrt(MEAN_SQUARED_GAP * xp.sum(weights**2))

        runs, here, there = (inverse_lengthscales * x for x in (self.runs, scaling.forward(a), scaling.forward(b)))
        among_runs = _rational_quadratic(runs, runs) + NUGGET * np.eye(len(runs))
        explained = _rational_quadratic(here, runs) @ xp.linalg.solve(among_runs, _rational_quadratic(runs, there))
        size_a, size_b = (xp.sqrt(1 + self._squared_gradients(x).mean(axis=1) / typical) for x in (a, b))
        return xp.outer(size_a, size_b) * (_rational_quadratic(here, there) - explained)

    def noise(self, x: Array) -> Array:
        return xp.zeros_like(x[..., 0])

    @property
    def active(self) -> int:
        return getattr(self.head, "active", 1)

    @property
    def knows_its_error(self) -> bool:
        return self.error is not None

    def with_residuals(self, residuals: Array) -> Self:
        return self if self.knows_its_error else self.replace(error=Residuals(np.sort(xp.abs(residuals))))

    def _squared_gradients(self, x: Array) -> Array:
        """In scaled units."""
        scaling = self.chart.scaling
        return (self.mean_and_gradient(x)[1] * scaling.stretch(x) / scaling.deviation) ** 2


def _rational_quadratic(a: Array, b: Array) -> Array:
    squared_distances = xp.sum(a * a, axis=1)[:, None] + xp.sum(b * b, axis=1) - 2 * a @ b.T
    return (1 + squared_distances / 4) ** -2
