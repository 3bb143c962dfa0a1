"""The default fit's predictor: an ensemble of warped Gaussian processes."""

import operator
from functools import cached_property, partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.gp.indicators import Indicators
from jnll.gp.kept_posterior import KeptPosterior
from jnll.gp.posterior import ExpandedPosterior, Moments, Posterior
from jnll.gp.reach import Reach
from jnll.gp.runs import padded
from jnll.gp.stated_noise import StatedNoise
from jnll.gp.warps import Warp
from jnll.model.predictive import Predictive, QuantileCurve
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.arrays import Array, Scalar, is_jax, is_traced, xp
from jnll.numerics.precision import Precise, unshared
from jnll.numerics.rowwise import over_rows

EDGE = 0.05  # of the runs' range in the active coordinate: about the gap between the outermost two
LEAST_VARIANCE = 1e-30  # so that a score can always be formed


class ActiveCoordinate(struct.PyTreeNode):
    """The posterior as a function of scaled inputs. As the head of a level-set model, it takes another link."""

    indicators: Indicators
    posterior: Precise[Posterior]

    def __call__(self, z: Array, x: Array) -> Array:
        return self.posterior.apply(Posterior.coordinate, self.features(x))[None]

    def features(self, x: Array) -> Array:
        """Scaled inputs `(..., n)` as the posterior takes them."""
        return padded(self.indicators(x), self.posterior.high.runs.shape[1])


class Unwarp(struct.PyTreeNode):
    """From the active coordinate to an output whose runs go from `lowest` over `width`."""

    warp: Warp
    lowest: Array
    width: Array

    def __call__(self, t: Array) -> Array:
        return self.lowest + self.width * self.warp.inverse(t[..., 0])

    def coordinate(self, y: Array) -> tuple[Array, Array]:
        """The active coordinate of an output, and its derivative."""
        coordinate, derivative = self.warp.with_derivative((y - self.lowest) / self.width)
        return coordinate, derivative / self.width


class WarpedCurve(QuantileCurve):
    """Student's t in the active coordinate."""

    location: Array
    scale: Array
    unwarp: Unwarp
    reach: Reach | None  # in the output's units

    def __call__(self, score: Scalar) -> Array:
        y = self.unwarp((self.location + self.scale * score)[..., None])
        return y if self.reach is None else self.reach.slowed(y)

    def score(self, y: Array) -> Array:
        return (self._coordinate(y)[0] - self.location) / self.scale

    def log_density(self, y: Array) -> Array:
        coordinate, derivative = self._coordinate(y)
        return student.log_density((coordinate - self.location) / self.scale) + xp.log(derivative / self.scale)

    def _coordinate(self, y: Array) -> tuple[Array, Array]:
        free, by_y = (y, 1.0) if self.reach is None else self.reach.unslowed(y)
        coordinate, by_free = self.unwarp.coordinate(free)
        return coordinate, by_free * by_y


class ProcessEnsemble(Predictor):
    """Its chart only describes it: the likeliest draw's warps, and a rotation onto its learned directions."""

    head: ActiveCoordinate
    unwarp: Unwarp  # to the standard output
    calibration: Array  # how large the held-out residuals were, in the posterior's standard deviations
    unseen: BlindSpots
    stated: StatedNoise | None = None

    def predicting(self, regime: int) -> "ProcessEnsemble":
        """The same process, with its predictions for another regime."""
        posterior = self.head.posterior
        high = posterior.high.predicting(np.array(regime, np.float32))
        return self.replace(head=self.head.replace(posterior=posterior.replace(high=high)))

    def mean(self, x: Array) -> Array:
        return self._in_units(self._outputs(x))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        packed = self._outputs_and_gradients(x)
        by_scaled = packed[..., 1 : 1 + x.shape[-1]] * self.head.indicators.is_number
        return self._in_units(packed[..., 0]), by_scaled * self._to_units.width / self.chart.scaling.stretch(x)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        moments = self._moments(x)
        location, by_output = self.unwarp.warp.with_derivative(moments.output)
        between_draws = xp.sum(moments.offsets**2, axis=-1)
        variance = moments.within + between_draws + self._distrust + self._new_levels(x).sum(axis=-1)
        if noise:
            variance = variance + moments.noise + self._stated(x) * by_output**2
        scale = xp.sqrt(self._calibration_at(x, location) ** 2 * variance + self.unseen.variance(x) + LEAST_VARIANCE)
        return Predictive(
            prediction=self._in_units(moments.output),
            scale=scale,
            local_scale=scale * self._to_units.width / by_output,
            curve=WarpedCurve(location, scale, self._to_units, self._reach(moments.output)),
        )

    def covariance(self, a: Array, b: Array) -> Array:
        """Linearised about the prediction."""
        scale_a, shared_a, own_a = of_a = self._factors(a)
        scale_b, shared_b, own_b = of_a if b is a else self._factors(b)
        is_same_point = reduce(operator.and_, (a[:, j, None] == b[:, j] for j in range(a.shape[1])))
        within = scale_a[:, None] * scale_b * xp.where(is_same_point, 1, self._correlation(a, b))
        return student.VARIANCE * (within + shared_a @ shared_b.T + is_same_point * own_a[:, None] * own_b)

    def noise(self, x: Array) -> Array:
        moments = self._moments(x)
        learned = (moments.noise + self._distrust) / self.unwarp.warp.with_derivative(moments.output)[1] ** 2
        return xp.sqrt(learned + self._stated(x)) * self._to_units.width

    def transform(self, x: Array) -> Array:
        return self.unwarp.warp.forward(self._outputs(x))[..., None]

    def link(self, t: Array) -> Array:
        return self._to_units(t)

    @property
    def blind_spots(self) -> BlindSpots:
        return self.unseen

    def _factors(self, x: Array) -> tuple[Array, Array, Array]:
        """Of the error in the standard output: its scale within a draw, the terms that points share, and the rest."""
        moments = self._moments(x)
        location, derivative = self.unwarp.warp.with_derivative(moments.output)
        to_standard = self.unwarp.width / derivative
        calibrated = to_standard * self._calibration_at(x, location)
        shared = [
            calibrated[:, None] * moments.offsets,
            calibrated[:, None] * self._new_levels(x),
            to_standard[:, None] * self.unseen.features(x),
        ]
        return calibrated * xp.sqrt(moments.within), xp.hstack(shared), calibrated * xp.sqrt(self._distrust)

    def _calibration_at(self, x: Array, location: Array) -> Array:
        """No held-out run has tested the warp beyond the runs' outputs, so there the calibration may only widen."""
        low, high = self.unwarp.warp.forward(np.arange(2.0))
        beyond = xp.clip(1 - xp.minimum(location - low, high - location) / (EDGE * (high - low)), 0, 1)
        return self.unseen.widening(x) * (self.calibration + beyond * xp.maximum(1 - self.calibration, 0))

    def _new_levels(self, x: Array) -> Array:
        """`(..., levels)` 1 for a level that no run has shown, whose effect may be as large as the output's spread."""
        levels = slice(x.shape[-1], x.shape[-1] + len(self.head.indicators.codes))
        return self._features(x)[..., levels] * ~self.head.posterior.high.runs[:, levels].any(axis=0)

    def _reach(self, outputs: Array) -> Reach | None:
        """Of the intervals about these predictions."""
        reach = self.head.posterior.high.reach
        if reach is None:
            return None
        reach = reach.including(outputs)
        return Reach(self._in_units(reach.low), self._in_units(reach.high), self._to_units.width * reach.margin)

    def _stated(self, x: Array) -> Scalar:
        """The variance of the stated noise, where the runs' outputs span 0 to 1."""
        return 0.0 if self.stated is None else self.stated.variance(self._features(x))

    @property
    def _distrust(self) -> Array:
        """The variance that comes of falling back on the mean."""
        posterior = self.head.posterior
        return xp.maximum((1 - posterior.high.trust.astype(float)) - posterior.low.trust, 0)

    @cached_property
    def _kept(self) -> KeptPosterior | None:
        return None if is_traced(self.head.posterior) else KeptPosterior(self.head.posterior)

    def _outputs(self, x: Array) -> Array:
        features = self._features(x)
        if self._kept and not is_jax(features):
            return self._kept.output(features)
        if self._kept and features.dtype == np.float64:  # so that an exported model need not round the runs anew
            return over_rows(ExpandedPosterior.output, self._kept.expanded, features)
        return over_rows(_output, self.head.posterior, features)

    def _outputs_and_gradients(self, x: Array) -> Array:
        features = self._features(x)
        if self._kept and not is_jax(features):
            return self._kept.output_and_gradient(features)
        return over_rows(_output_and_gradient, self.head.posterior, features)

    def _moments(self, x: Array) -> Moments:
        features = self._features(x)
        if self._kept and not is_jax(features):
            return Moments.unpacked(self._kept.moments(features))
        return Moments.unpacked(over_rows(_moments, self.head.posterior, features))

    def _correlation(self, a: Array, b: Array) -> Array:
        of_a, of_b = self._features(a), self._features(b)
        if self._kept and not is_jax((of_a, of_b)):
            return self._kept.correlation(of_a, of_b)
        both = jnp.asarray(jnp.vstack([of_a, of_b]), float)
        return unshared(self.head.posterior).apply(partial(Posterior.correlation, count=len(a)), both)

    def _features(self, x: Array) -> Array:
        return self.head.features(self.chart.scaling.forward(x))

    @property
    def _to_units(self) -> Unwarp:
        scaling = self.chart.scaling
        return Unwarp(self.unwarp.warp, scaling.output(self.unwarp.lowest), scaling.deviation * self.unwarp.width)

    def _in_units(self, output: Array) -> Array:
        return self.chart.scaling.output(self.unwarp.lowest + self.unwarp.width * output)


def _output(posterior: Precise[Posterior], x: Array) -> Array:
    return posterior.apply(Posterior.output, x)


def _output_and_gradient(posterior: Precise[Posterior], x: Array) -> Array:
    return jnp.append(*jax.value_and_grad(_output, argnums=1)(posterior, x))


def _moments(posterior: Precise[Posterior], x: Array) -> Array:
    return posterior.apply(Posterior.moments, x)
