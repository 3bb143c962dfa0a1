"""What the map misses, as a covariance with three parts.

- A smooth term in the active coordinate. It becomes part of the model.
- A smooth error in each gradient column, as adjoints and finite differences have. It is discarded.
- Independent noise, in the values and in each gradient column.

The settings are one flat vector, mostly of logarithms. Per-input settings are offsets from a shared one.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jnll.methods.active_subspace import principal_directions
from jnll.methods.joint.architecture import flatten, jet, shapes, unflatten
from jnll.methods.joint.map_fit import LEAST_NOISE
from jnll.methods.joint.member import Member
from jnll.methods.joint.observations import Observations
from jnll.model.kernel import Expansion, Kernel, Readings

# Prior standard deviations.
SHARED = {"amplitude": 3, "nu": 1.5, "axes": 1.5, "turned": 2, "noise": 5, "grad_noise": 5, "bias": 3, "bias_rate": 1}
PER_INPUT = {"bend": 0.3, "each_axis": 1, "each_turned": 1, "each_noise": 0.7, "each_bias": 1.5}
ROWS_PER_DIRECTION = 3  # further directions would only trace these very gradients, and flatter the evidence


class Misfit(NamedTuple):
    settings: Any
    directions: Any  # (n, n): distances count along these as well as along the inputs

    def kernel(self) -> Kernel:
        named = self._named()
        along_axes = jnp.diag(jnp.exp(named["axes"] + named["each_axis"]))
        turned = jnp.exp(named["turned"] + named["each_turned"])[:, None] * self.directions
        return Kernel(named["bend"], jnp.vstack([along_axes, turned]), jnp.exp(named["nu"]))

    def variances(self, xp: Any = jnp) -> tuple[Any, Any, Any]:
        """Of the smooth term; and per column `(1 + n,)`, of the smooth error and of the noise."""
        named = self._named()
        bias = xp.hstack([0.0, xp.exp(2 * (named["bias"] + named["each_bias"]))])
        noise = xp.exp(2 * xp.hstack([named["noise"], named["grad_noise"] + named["each_noise"]]))
        return xp.exp(2 * named["amplitude"]), bias, noise + LEAST_NOISE**2

    def bias_correlation(self, x: Array) -> Array:
        squares = jnp.sum(x * x, axis=1)
        return jnp.exp(jnp.exp(2 * self._named()["bias_rate"]) * 2 * (2 * x @ x.T - squares - squares[:, None]))

    def scaled(self, factor: float) -> "Misfit":
        """With every standard deviation multiplied by this."""
        sizes = flatten(dict.fromkeys(("amplitude", "noise", "grad_noise", "bias"), 1), _layout(len(self.directions)))
        return self._replace(settings=self.settings + np.log(factor) * sizes)

    def _named(self) -> dict[str, Any]:
        return unflatten(self.settings, _layout(len(self.directions)))


def _layout(n: int) -> dict[str, tuple[int, ...]]:
    return dict.fromkeys(SHARED, ()) | dict.fromkeys(PER_INPUT, (n,))


def prior_precision(n: int) -> np.ndarray:
    return flatten(SHARED | PER_INPUT, _layout(n)) ** -2.0


def first_misfit(member: Member, data: Observations) -> Misfit:
    """A guess from the member's noise, with short lengths where the gradients are large. It is the prior mean too."""
    n = data.x.shape[1]
    grad = np.where(data.known, data.seen, member.outputs(data.x))[:, 1:]
    eigenvalues, directions = principal_directions(grad)
    directions[len(data.x) // ROWS_PER_DIRECTION :] = 0
    trust = 0.25 if data.known[:, 1:].any() else 0.1

    def by_size(squares: np.ndarray) -> np.ndarray:
        return trust * np.log((squares + 1e-300) / (squares.max() + 1e-300) + 1e-6)

    rate, grad_noise = -np.log(n) / 2, np.log(member.noise[1:].mean() / 20)
    guess = {
        "amplitude": np.log(1.5 * member.noise[1:].mean() if data.known[:, 1:].any() else 3 * member.noise[0]),
        "nu": 1.5,
        "axes": rate,
        "turned": rate - 0.5,
        "noise": np.log(member.noise[0] / 10),
        "grad_noise": grad_noise,
        "bias": grad_noise,
        "bias_rate": rate,
        "bend": unflatten(member.theta, shapes(n))["bend"].clip(-1.5, 1.5),
        "each_axis": by_size(np.mean(grad**2, axis=0)),
        "each_turned": by_size(eigenvalues),
    }
    return Misfit(flatten(guess, _layout(n)).astype(float), directions)


@jax.jit
def smooth_covariance(misfit: Misfit, x: Array, readings: Readings, columns: Array) -> Array:
    """Between all observations, without the independent noise."""
    amplitude, bias, _ = misfit.variances()
    same_column = jnp.where(columns[:, None] == columns, bias[columns], 0)
    errors = misfit.bias_correlation(x)[readings.rows][:, readings.rows] * same_column
    return amplitude * misfit.kernel().covariance(x, readings) + errors


@jax.jit
def correction(misfit: Misfit, x: Array, weights: Array) -> Expansion:
    """The smooth term, for weights `(rows, 1 + n)` on its values and derivatives."""
    return misfit.kernel().expansion(x, misfit.variances()[0] * weights)


@jax.jit
def covariance_derivatives(misfit: Misfit, x: Array, on_term: Array, on_columns: Array) -> tuple[Array, Array, Array]:
    """What a Newton step on the settings needs, without ever forming the derivative of the covariance C.

    The vectors `(count, rows, 1 + n)` come as weights on the smooth term and on the columns. Returned are the
    derivatives of `C v₀` by each setting, in the same two parts, and of the mean of `vᵀ C v` over the others.
    """

    def times(settings: Array, on_term: Array, on_columns: Array) -> tuple[Array, Array]:
        own = misfit._replace(settings=settings)
        amplitude, bias, noise = own.variances()
        term = own.kernel().expansion(x, amplitude * on_term)
        return jax.vmap(lambda x: jet(term, x))(x), own.bias_correlation(x) @ on_columns * bias + noise * on_columns

    def mean_square(settings: Array) -> Array:
        term, columns = jax.vmap(times, (None, 0, 0))(settings, on_term[1:], on_columns[1:])
        return (jnp.sum(term * on_term[1:]) + jnp.sum(columns * on_columns[1:])) / (len(on_term) - 1)

    along = jax.linearize(lambda settings: times(settings, on_term[0], on_columns[0]), misfit.settings)[1]
    count, batch = len(misfit.settings), max(1, int(4e6 / (len(x) ** 2 + 2 * x.shape[1] ** 2)))
    batch = -(-count // -(-count // batch))  # equal batches compile once
    term, columns = jax.lax.map(jax.vmap(along), np.eye(-(-count // batch) * batch, count).reshape(-1, batch, count))
    shape = (-1, *on_term.shape[1:])
    return term.reshape(shape)[:count], columns.reshape(shape)[:count], jax.grad(mean_square)(misfit.settings)
