"""Plain kriging: one stationary kernel with tuned lengthscales, and no warps.

It serves the many principal components of a curve or a field, which share one kernel. With a rough kernel, its standard
deviation measures how far a point is from the runs.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.data.blind_spots import BlindSpots
from jnll.gp.gradient_error import UNSEEN
from jnll.gp.indicators import Indicators
from jnll.gp.kernels.radial import half_squared_distances
from jnll.gp.left_out import LeftOut
from jnll.gp.priors import from_standard, log_normal, size_of
from jnll.gp.runs import padded, padded_runs
from jnll.gp.validation import FOLDS
from jnll.model.predictive import Predictive
from jnll.model.predictor import Predictor
from jnll.numerics import student
from jnll.numerics.adam import adam
from jnll.numerics.arrays import Array, is_jax, is_traced, on_host, squared_lengths, take, xp
from jnll.numerics.cholesky import cholesky_of, whitened_by
from jnll.numerics.in_numpy import in_chunks
from jnll.numerics.loops import Loops
from jnll.numerics.precision import Precise, unshared
from jnll.numerics.rowwise import over_rows

LEAST_NUGGET = 1e-6
PRIOR_VARIANCE = 2.0  # of the constant and the Matérn kernel together


class Matern(struct.PyTreeNode):
    """A constant plus a Matérn kernel of smoothness 3/2 and unit variance, of which a share may be a Gaussian one."""

    inverse_lengthscales: Array  # (n,) of inputs in the unit box
    overall: Array  # a factor on all of them
    nugget: Array
    gaussian_odds: Array | None = None

    @classmethod
    def prior(cls, inputs: int, is_rough: bool) -> Self:
        lengthscales = log_normal(0, 1.5, inputs), log_normal(-np.log(inputs) / 2, 1)
        if is_rough:
            return cls(*lengthscales, nugget=log_normal(-5, 2.5))
        return cls(*lengthscales, nugget=log_normal(-7, 4), gaussian_odds=log_normal(4, 4))

    def __call__(self, a: Array, b: Array) -> Array:
        factors = self.overall * self.inverse_lengthscales
        half_squares = half_squared_distances(a * factors, b * factors)
        r = xp.sqrt(6 * half_squares + LEAST_NUGGET**2)
        matern = (1 + r) * xp.exp(-r)
        if self.gaussian_odds is None:
            return 1 + matern
        return 1 + (matern + self.gaussian_odds * xp.exp(-half_squares)) / (1 + self.gaussian_odds)

    def covariance(self, x: Array, precisions: Array) -> Array:
        """Among the runs. Each one's noise is the nugget over its precision, and a precision of 0 leaves it out."""
        noise = self.nugget / xp.where(precisions > 0, precisions, 1) + LEAST_NUGGET
        return xp.diag(xp.where(precisions > 0, noise, UNSEEN)) + self(x, x)


class Conditioned(struct.PyTreeNode):
    """A kernel, conditioned on the runs. Its variances are shares of the process's own."""

    kernel: Matern
    runs: Array  # (rows, n)
    precisions: Array  # (rows,) as in `Matern.covariance`
    weights: Array  # (rows,), or (rows, q) for several outputs

    def mean(self, x: Array) -> Array:
        """At one point."""
        return self.kernel(x[None], self.runs)[0] @ self.weights

    def variance(self, x: Array) -> Array:
        """At the points `(points, n)`."""
        factor = cholesky_of(self.kernel.covariance(self.runs, self.precisions))
        whitened = whitened_by(factor, self.kernel(self.runs, x))
        return PRIOR_VARIANCE - squared_lengths(whitened.T)

    def covariance(self, a: Array, b: Array) -> Array:
        factor = cholesky_of(self.kernel.covariance(self.runs, self.precisions))
        of_a, of_b = (whitened_by(factor, self.kernel(self.runs, x)) for x in (a, b))
        return self.kernel(a, b) - of_a.T @ of_b


class Kriged(NamedTuple):
    process: Conditioned
    held_out: np.ndarray  # (rows, q) each run's prediction by the others
    deviation: np.ndarray  # (rows,) of those, as a share of the process's own


def cross_validated(
    x: Array, y: Array, precisions: Array, folds: Array, needs_whole_fold: Array, loops: Loops, is_rough: bool
) -> Kriged:
    """Kriging of all runs, and each run's prediction under hyperparameters that were tuned without its fold.

    Args:
        x, y: inputs `(rows, n)` in the unit box, and centred outputs `(rows, q)`.
        precisions: `(rows,)` about 1, by how exact each run is; or 0 to leave it out.
        folds, needs_whole_fold: `(rows,)` each run's fold, and whether to predict it without all such runs in it.
        is_rough: whether the kernel is a Matérn one alone.
    """
    rows, all_rows = len(y), np.ones(len(y), bool)
    x = padded_runs(x, y=np.zeros(rows), grad=None, has_value=all_rows, has_gradient=all_rows).x
    y, precisions, folds, needs_whole_fold = (
        padded(one.T, len(x)).T for one in (y, 1.0 * precisions, folds, needs_whole_fold)
    )
    y = y * (precisions > 0)[:, None]

    def without(fold: Array) -> Kriged:
        kernel = loops.call(_tuned, x, y @ y.T, precisions * (folds != fold), is_rough=is_rough)
        is_absent = (precisions == 0) | ((folds == fold) & needs_whole_fold)
        left_out = LeftOut.of(kernel.covariance(x, precisions * ~is_absent), y)
        process = Conditioned(kernel, x, precisions * ~is_absent, left_out.weights * ~is_absent[:, None])
        deviation = np.sqrt(np.maximum(left_out.variances - is_absent * UNSEEN, kernel.nugget))
        return Kriged(process, np.asarray(y) - left_out.residuals, deviation)

    by_fold = loops.map(without, np.arange(FOLDS + 1))  # the last is no fold
    in_own_fold = folds[:rows], np.arange(rows)
    return Kriged(take(by_fold.process, -1), by_fold.held_out[in_own_fold], by_fold.deviation[in_own_fold])


def _tuned(x: Array, products: Array, precisions: Array, is_rough: bool) -> Matern:
    """The mode of the hyperparameters' posterior, for outputs whose inner products between runs are `(rows, rows)`.

    The variance is profiled out, and the likelihood's derivative by the covariance is known in closed form.
    """
    prior, is_seen = Matern.prior(x.shape[1], is_rough), precisions > 0
    products = products * is_seen * is_seen[:, None]
    independent_outputs = jnp.trace(products) ** 2 / jnp.sum(products**2)

    def gradient(position: Array) -> tuple[Array, None]:
        covariance, pull_back = jax.vjp(lambda at: from_standard(prior, at).covariance(x, precisions), position)
        root = whitened_by(cholesky_of(covariance), jnp.eye(len(x)))
        inverse = root.T @ root
        variance = jnp.vdot(inverse, products) / is_seen.sum()
        (of_likelihood,) = pull_back(independent_outputs * (inverse - inverse @ products @ inverse / variance) / 2)
        return jnp.nan_to_num(of_likelihood) + position, None

    return from_standard(prior, adam(gradient, jnp.zeros(size_of(prior)), steps=40, rate=0.15)[0])


class Kriging(Predictor):
    indicators: Indicators
    process: Precise[Conditioned]
    scale: Array  # of Student's t in the standard output, where the process has its whole variance
    unseen: BlindSpots

    def mean(self, x: Array) -> Array:
        return self.chart.scaling.output(over_rows(_mean, self.process, self._features(x)))

    def mean_and_gradient(self, x: Array) -> tuple[Array, Array]:
        scaling = self.chart.scaling
        packed = over_rows(_mean_and_gradient, self.process, self._features(x))
        by_scaled = packed[..., 1 : 1 + x.shape[-1]] * self.indicators.is_number
        return scaling.output(packed[..., 0]), by_scaled * scaling.deviation / scaling.stretch(x)

    def predictive(self, x: Array, noise: bool = True) -> Predictive:
        return Predictive.student(self.mean(x), self.scale_at(x, noise))

    def scale_at(self, x: Array, noise: bool = True) -> Array:
        """Of Student's t, in the output's units."""
        share = self.unseen.widening(x) ** 2 * xp.maximum(self._variance(self._features(x)), LEAST_NUGGET)
        variance = self.scale**2 * (share + noise * self._nugget) + self.unseen.variance(x)
        return self.chart.scaling.deviation * xp.sqrt(variance)

    def covariance(self, a: Array, b: Array) -> Array:
        scale_a, scale_b = (self.scale * self.unseen.widening(x) * xp.ones(len(x)) for x in (a, b))
        own = scale_a[:, None] * scale_b * self._covariance(self._features(a), self._features(b))
        return student.VARIANCE * (own + self.unseen.features(a) @ self.unseen.features(b).T)

    def noise(self, x: Array) -> Array:
        return self.chart.scaling.deviation * self.scale * xp.sqrt(self._nugget) + xp.zeros_like(x[..., 0])

    @property
    def blind_spots(self) -> BlindSpots:
        return self.unseen

    @property
    def _nugget(self) -> Array:
        return self.process.high.kernel.nugget.astype(float)

    def _variance(self, features: Array) -> Array:
        if is_jax(features) or is_traced(self.process):
            return over_rows(_variance, self.process, features)
        whole = on_host(self.process).whole()
        return in_chunks(whole.variance, features, width=len(whole.runs))

    def _covariance(self, a: Array, b: Array) -> Array:
        if is_jax((a, b)) or is_traced(self.process):
            both = jnp.asarray(jnp.vstack([a, b]), float)
            return unshared(self.process).apply(lambda whole, x: whole.covariance(x[: len(a)], x[len(a) :]), both)
        whole = on_host(self.process).whole()
        return in_chunks(lambda points: whole.covariance(points, b), a, width=len(b))

    def _features(self, x: Array) -> Array:
        return padded(self.indicators(self.chart.scaling.forward(x)), self.process.high.runs.shape[1])


def _mean(process: Precise[Conditioned], x: Array) -> Array:
    return process.apply(Conditioned.mean, x)


def _mean_and_gradient(process: Precise[Conditioned], x: Array) -> Array:
    return jnp.append(*jax.value_and_grad(_mean, argnums=1)(process, x))


def _variance(process: Precise[Conditioned], x: Array) -> Array:
    return process.apply(lambda whole, x: whole.variance(x[None])[0], x)
