"""The prediction of a curve: a weighted mean of networks and bases, kept within the curve's limits, with its band."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.curves.band import Band
from jnll.curves.bases import Basis
from jnll.curves.network import CurveNetwork
from jnll.gp.indicators import Indicators
from jnll.model.bounded import ClippedCurve, Limits
from jnll.model.predictive import Predictive, StraightCurve
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import TINY, Array, xp
from jnll.numerics.correlation import correlation_root
from jnll.numerics.random import standard_normal
from jnll.numerics.rowwise import over_rows

BLOCK = 4  # curves that are evaluated together
LEAST_SCALE = 1e-12  # of the curve's size, so that a fixed value can be divided by its scale


class Mean(struct.PyTreeNode):
    """The candidates, at some places of the axis. The curve is standardised."""

    s: Array  # (m,) the unit axis
    columns: Array  # (q,) indices into it
    networks: CurveNetwork | None  # stacked
    bases: tuple[Basis, ...]
    weights: Array  # of the networks, and of each basis

    def __call__(self, w: Array, scores: Array) -> Array:
        """`(2, q)` at one point: the curve, and the variance that the networks' disagreement adds to it."""
        curve = spread = jnp.zeros(len(self.columns))
        s, columns = jnp.asarray(self.s), None if len(self.columns) == len(self.s) else self.columns
        if self.networks is not None:
            at = (2 * w - 1).astype(jnp.float32), (2 * (s if columns is None else s[columns]) - 1).astype(jnp.float32)
            members = self.weights[0] * jax.vmap(lambda network: network(*at))(self.networks)
            curve, spread = members.mean(axis=0), members.var(axis=0)
        start = 0
        for weight, basis in zip(self.weights[1:], self.bases, strict=True):
            own, start = scores[start : start + len(basis.directions)], start + len(basis.directions)
            curve += weight * basis(own, s, slice(None) if columns is None else columns)
        return jnp.stack([curve, spread])


class CurvePredictor(Predictor):
    """Its results have a last axis of places: those of its own axis, or any others that `at` has been given."""

    indicators: Indicators
    candidates: Mean
    parts: tuple[Predictor, ...]  # of the scores of all bases
    limits: Limits  # (2, m) a floor and a ceiling at each place. Where all runs agree, they meet.
    band: Band
    gauges: tuple[Predictor, ...]  # whose uncertainty shows how remote a point is from the runs
    usual_doubt: Array  # the sum of their squared scales at a held-out run
    between: Array | None = None  # (q, places) the weights that interpolate the places that are asked for

    def at(self, columns: np.ndarray, between: np.ndarray) -> Self:
        """With results at other places, as `Axis.interpolation` describes them."""
        return self.replace(candidates=self.candidates.replace(columns=columns), between=between)

    def mean(self, x: Array) -> Array:
        return self._interpolated(self._own_limits().clip(self._free(x)[0]))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        scaling, n, w = self.chart.scaling, x.shape[-1], self._features(x)
        of_parts = [part.mean_and_gradient(x) for part in self.parts]
        packed = over_rows(_with_jacobian, self.candidates, w, _scores(x, [one for one, _ in of_parts]), block=1)
        gradient = packed[..., 1 : 1 + n] * self.indicators.is_number / scaling.stretch(x)[..., None, :]
        for k, (_, own) in enumerate(of_parts):
            gradient = gradient + packed[..., 1 + w.shape[-1] + k, None] * own[..., None, :]
        free = scaling.output(packed[..., 0])
        mean = self._own_limits().clip(free)
        gradient = scaling.deviation * gradient * (mean == free)[..., None]
        return self._interpolated(mean), self._interpolated(gradient.mT).mT

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        free, scale = self._free_and_scale(x)
        limits = self._own_limits()
        prediction = self._interpolated(limits.clip(free))
        if self.between is not None:
            free, scale = prediction, self._interpolated(scale[..., self.candidates.columns])
            limits = Limits(limits.ends @ self.between, ~limits.apply @ self.between == 0)
        return Predictive(prediction, scale, scale, ClippedCurve(StraightCurve(prediction, scale), limits))

    def noise(self, x: Array) -> Array:
        """The band does not tell noise from the model's own error."""
        return xp.zeros_like(self.mean(x))

    def draw(self, x: Array, key: Array, stretch: Array) -> Array:
        found, modes = self.predictive(x), self.modes
        normal = standard_normal(key, (len(stretch), len(modes), len(x)), like=(x, modes))
        return found.curve(stretch[..., None] * (normal @ correlation_root(self.kinship(x)).T).mT @ modes)

    @property
    def modes(self) -> Array:
        """`(modes, places)`, whose products are the correlation of the errors along the axis."""
        modes = self._interpolated(self.band.modes[:, self.candidates.columns])
        return modes / xp.linalg.norm(modes, axis=0)

    def kinship(self, x: Array) -> Array:
        """`(rows, rows)`, in proportion to the covariance of the errors at these points."""
        return sum(one.chart.scaling.deviation**2 * one.covariance(x, x) for one in self.gauges)  # type: ignore[return-value]

    def remoteness(self, x: Array) -> Array:
        """`(...)`, and about 1 at a held-out run."""
        return xp.sqrt(sum(gauge.predictive(x).scale ** 2 for gauge in self.gauges) / self.usual_doubt)

    def transform(self, x: Array) -> Array:
        return self.chart.scaling.standard(self.mean(x)).mean(axis=-1, keepdims=True)

    def _free(self, x: Array) -> tuple[Array, Array]:
        scores = _scores(x, [part.mean(x) for part in self.parts])
        both = over_rows(Mean.__call__, self.candidates, self._features(x), scores, block=BLOCK)
        return self.chart.scaling.output(both[..., 0, :]), both[..., 1, :]

    def _free_and_scale(self, x: Array) -> tuple[Array, Array]:
        """The scale is at every place of the axis, since it depends on how the curve changes."""
        m, scaling = len(self.candidates.s), self.chart.scaling
        free, spread = (
            self if self.between is None else self.replace(candidates=self.candidates.replace(columns=np.arange(m)))
        )._free(x)
        own = self.band.variance(scaling.standard(self.limits.clip(free))) * self.remoteness(x)[..., None] ** 2
        varies = ~self.limits.apply.all(axis=0) | (self.limits.ends[0] < self.limits.ends[1])
        scale = scaling.deviation * (varies * xp.sqrt(xp.maximum(own, spread / student.VARIANCE) + TINY) + LEAST_SCALE)
        return free if self.between is None else free[..., self.candidates.columns], scale

    def _own_limits(self) -> Limits:
        return (
            self.limits
            if self.between is None
            else jax.tree.map(lambda one: one[:, self.candidates.columns], self.limits)
        )

    def _interpolated(self, values: Array) -> Array:
        return values if self.between is None else values @ self.between

    def _features(self, x: Array) -> Array:
        return self.indicators(self.chart.scaling.forward(x))


def _scores(x: Array, of_parts: list[Array]) -> Array:
    """With a spare one, since there may be none."""
    return xp.stack([*of_parts, 0 * x[..., 0]], axis=-1)


def _with_jacobian(candidates: Mean, w: Array, scores: Array) -> Array:
    """`(q, 1 + features + scores)`."""
    jacobians = jax.jacfwd(lambda w, scores: candidates(w, scores)[0], argnums=(0, 1))(w, scores)
    return jnp.column_stack([candidates(w, scores)[0], *jacobians])
