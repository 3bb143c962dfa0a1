"""A Gaussian process as the runs see it: values at all of them, and gradients at the first few, with their errors."""

from flax import struct
from jax.tree_util import Partial

from jnll.gp.gradient_error import GradientError
from jnll.gp.kernels.base import Expansion, Kernel, within_columns
from jnll.gp.regimes import Regimes
from jnll.numerics.arrays import ALL, Array, Index, Scalar, diagonal_matrix, without_derivative, xp
from jnll.numerics.symmetric import mirrored

JITTER = 1e-12  # of the prior variance, which keeps the factorisation from failing


class Process(struct.PyTreeNode):
    """Observations come in one vector: the values, and then the derivatives row by row."""

    kernel: Kernel
    value_noise: Array  # (rows,) variances
    gradient_error: GradientError | None = None
    regimes: Regimes | None = None

    def with_gradient_rows(self, count: int) -> "Process":
        """The process that sees only the first few gradients."""
        error = self.gradient_error
        return self if error is None else self.replace(gradient_error=error.replace(noise=error.noise[:count]))

    def covariance(self, w: Array, columns: Index = ALL) -> Array:
        """Among the observations at the warped inputs w. It is for `cholesky_of`, as `numerics.symmetric` explains."""
        among_values = self.kernel.among_values(w)
        error = self.gradient_error
        if error is None:
            return self._coupled(among_values, 0) + diagonal_matrix(self.value_noise + self.jitter(w))

        with_gradient = w[: len(error.noise)]
        across = self.kernel.gradient_value(with_gradient, w, columns).reshape(-1, len(w))
        bias = error.bias_correlation(with_gradient)[:, None] * error.bias[columns, None]
        among_gradients = self.kernel.gradient_gradient(with_gradient, columns) + within_columns(bias)
        top = xp.hstack([among_values, mirrored(across.T)])
        bottom = xp.pad(among_gradients.reshape(len(across), -1), ((0, 0), (len(w), 0)))
        noise = xp.concatenate([self.value_noise, error.noise[:, columns].ravel()])
        signal = self._coupled(xp.vstack([top, bottom]), len(with_gradient))
        return signal + diagonal_matrix(noise + self.jitter(w))

    def cross_covariance(self, w: Array, points: Array) -> Array:
        """Between the observations and the values at some points."""
        regimes = self.regimes
        of_values = self.kernel.value_value(w, points)
        if regimes is not None:
            of_values = regimes.shares[:, None] * of_values + regimes.offset_covariance[:, None]
        if self.gradient_error is None:
            return of_values
        count = len(self.gradient_error.noise)
        of_gradients = self.kernel.gradient_value(w[:count], points, ALL)
        if regimes is not None:
            of_gradients = regimes.shares[:count, None, None] * of_gradients
        return xp.concatenate([of_values, of_gradients.reshape(-1, len(points))])

    def expansion(self, w: Array, value_weights: Array, gradient_weights: Array | None) -> Expansion:
        """At each point, the covariances with the observations at w, times their weights."""
        regimes = self.regimes
        if regimes is None:
            return self.kernel.expansion(w, value_weights, gradient_weights)
        if gradient_weights is not None:
            gradient_weights = regimes.shares[:, None] * gradient_weights
        shared = self.kernel.expansion(w, regimes.shares * value_weights, gradient_weights)
        return Partial(_raised, shared, regimes.offset_covariance @ value_weights)

    def prior_covariance(self, a: Array, b: Array) -> Array:
        return self.kernel.value_value(a, b) + self._offset_variance

    def prior_variance(self, points: Array) -> Array:
        return self.kernel.diagonal(points) + self._offset_variance

    def predicting(self, side: Scalar) -> "Process":
        """The process whose predictions are for that regime."""
        if self.regimes is None:
            return self
        return self.replace(regimes=self.regimes.replace(predicted=0 * self.regimes.predicted + side))

    @property
    def _offset_variance(self) -> Scalar:
        return 0.0 if self.regimes is None else self.regimes.predicted_offset_variance

    def _coupled(self, covariance: Array, gradient_rows: int) -> Array:
        if self.regimes is None:
            return covariance
        sides = self.regimes.sides
        columns = (len(covariance) - len(sides)) // max(gradient_rows, 1)
        of_observations = xp.concatenate([sides, xp.repeat(sides[:gradient_rows], columns)])
        return self.regimes.coupled(covariance, of_observations, len(sides))

    def jitter(self, w: Array) -> Array:
        typical_variance = self.kernel.diagonal(xp.ones_like(w[:1]))[0]
        return JITTER * without_derivative(typical_variance)


def _raised(expansion: Expansion, offset: Array, points: Array) -> Array:
    return expansion(points) + offset
