"""Which inputs explain a measurement."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import chi2

from jnll.answers.domain import space_of
from jnll.data.arrays import as_floats, find_columns, listing
from jnll.data.categories import labelled
from jnll.data.space import Fixed, Space, even_points
from jnll.errors import InputError, JnllWarning, require_count
from jnll.model.forecast import Forecast
from jnll.model.model import Model
from jnll.numerics.precision import unshared
from jnll.numerics.tempering import moved, tempered

__all__ = ["calibrate"]

CROWD = 1024
MOVES, MOVES_PER_INPUT = 8, 2  # at each degree of tempering
EFFORTS = (1, 4)  # times as many moves, if two crowds disagree
AGREEMENT = 0.25  # between their means, and between their deviations, in deviations
UNLIKELY = 1e-3  # the chance of a misfit from which the measurement counts as unexplained
MOST_DRAWS = 200_000
SETTLING = 300  # moves that spread a crowd evenly along ties


def calibrate(
    model: Model, observed: Any, noise: Any, *, fixed: Fixed = None, count: int = 4000, seed: int = 0
) -> np.ndarray:
    """`(count, n)` draws of the inputs, given measured outputs. A priori they are spread evenly over the model's space.

    The likelihood is normal, with the noise and the model's own error. There is a warning if two independent runs of
    the sampler disagree, or if no input explains the measurement.

    Args:
        observed: a number; or for several outputs `{name: value}`, or `(m,)` with NaN where not measured.
        noise: the standard deviation of the measurement, in the outputs' units: one for all, or as `observed`.
        fixed: maps names or indices of inputs to the values that they are known to have.

    >>> import jnll
    >>> ramp = jnll.problems.Problem(lambda x: x[0] + x[1], [0, 0], [1, 1]).sample(20)
    >>> model = jnll.fit(ramp, method=jnll.ActiveSubspace(), validation=ramp, bounds=(0, 1))
    >>> calibrate(model, 1.2, noise=0.01, fixed={"x1": 0.5}).mean(axis=0).round(2)
    array([0.5, 0.7])
    """
    space = space_of(model, fixed)
    require_count("count", count, most=MOST_DRAWS)
    require_count("seed", seed, least=0)
    if not space.free.any():
        raise InputError("Every input is fixed, so there is nothing to calibrate.")
    values, deviations = _measurement(model.targets, observed, noise)
    outputs = np.flatnonzero(~np.isnan(values)).tolist()
    forecast = Forecast.of(model, outputs)
    if not forecast.knows_its_error:
        _warn("This model has no intervals, so its own error is left out and the draws may lie too close together.")
    space = space.replace(logged=space.logged & ~space.ties.any(axis=0))  # ties stay linear in the unit cube
    likelihood, moves = _Likelihood(space), MOVES + MOVES_PER_INPUT * int(space.free.sum())

    with jax.enable_x64(True):
        settings = jax.device_put(unshared((forecast, values[outputs], deviations[outputs])))
        for effort in EFFORTS:
            keys = jax.random.split(jax.random.key(seed), (2, 2))
            runs = [
                tempered(a, likelihood, settings, _prior(b, space, 2 * seed + i), effort * moves)
                for i, (a, b) in enumerate(keys)
            ]
            crowds = [crowd for crowd, _ in runs]
            gaps = _disagreement(*(space.unit(space.inputs(np.asarray(crowd))) for crowd in crowds))
            if converged := all(done for _, done in runs) and gaps.max() < AGREEMENT:
                break
        while len(crowds) * CROWD < count:
            key = jax.random.fold_in(keys[0, 0], 1000 + len(crowds))
            crowds.append(moved(key, likelihood, settings, crowds[-2], 1.0, moves)[0])
        least = float(jnp.nanmin(jax.jit(jax.vmap(likelihood.terms, (None, 0)))(settings, crowds[0])[0]))

    if not converged:
        _warn(
            f"The sampler has not converged: two runs disagree most on {model.names[gaps.argmax()]}. "
            "Fix some inputs, or allow more noise."
        )
    if not least <= chi2.isf(UNLIKELY, len(outputs)):
        _warn(
            "No input within the bounds explains the measurement: the best misses it by "
            f"{(least / len(outputs)) ** 0.5:.3g} standard deviations. The draws only come nearest to it."
        )
    unit = np.random.default_rng(seed).permutation(np.concatenate(crowds))[:count]
    return labelled(space.inputs(unit), space.levels)


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Of a point of the unit cube. Equal spaces share what they compile."""

    space: Space

    def __call__(self, settings: tuple, unit: Array) -> Array:
        return -sum(self.terms(settings, unit), start=jnp.zeros(())) / 2

    def terms(self, settings: tuple, unit: Array) -> tuple[Array, Array]:
        """The squared misfit, and the log determinant but for a constant, by Woodbury's identity."""
        forecast, observed, noise = settings
        (mean, factor) = forecast(self.space.rounded(self.space.relaxed(unit)))
        own = jnp.hypot(noise, forecast.remainder)
        miss, factor = (observed - mean) / own, factor / own
        root = jnp.linalg.cholesky(jnp.eye(len(factor)) + factor @ factor.T)
        shared = jax.scipy.linalg.cho_solve((root, True), factor @ miss)
        return jnp.sum((miss - shared @ factor) ** 2) + shared @ shared, 2 * jnp.log(root.diagonal()).sum()

    def __hash__(self) -> int:
        leaves, structure = jax.tree.flatten(self.space)
        return hash((structure, *(np.asarray(leaf).tobytes() for leaf in leaves)))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


def _measurement(targets: tuple[str, ...], observed: Any, noise: Any) -> tuple[np.ndarray, np.ndarray]:
    """Both `(m,)`, with NaN for what is not measured."""

    def per_output(given: Any, what: str, may_be_one: bool) -> np.ndarray:
        named = isinstance(given, Mapping) or (hasattr(given, "keys") and all(isinstance(k, str) for k in dict(given)))
        if named:
            found = np.full(len(targets), np.nan)
            found[find_columns(list(dict(given)), targets)] = as_floats(list(dict(given).values()), what).ravel()
            return found
        found = as_floats(given, what).ravel()
        if len(found) != len(targets) and not (may_be_one and len(found) == 1):
            raise InputError(f"{what} must name outputs, or have a number for each of {listing(targets)}.")
        return np.broadcast_to(found, len(targets))

    values, deviations = per_output(observed, "observed", False), per_output(noise, "noise", True)
    if np.isnan(values).all() or np.isinf(values).any():
        raise InputError("observed must hold a finite value of at least one output.")
    for j in np.flatnonzero(~np.isnan(values) & ~((deviations > 0) & (deviations < np.inf))):
        raise InputError(f"The noise of {targets[j]} must be a positive number, not {deviations[j]:g}.")
    return values, deviations


def _prior(key: Array, space: Space, seed: int) -> Array:
    unit = np.where(space.free, even_points(CROWD, len(space.free), seed), 0.5)
    if not len(space.ties):
        return jnp.asarray(unit)
    tied = space.ties.any(axis=0) & space.free
    unit = np.where(tied, space.unit(space.onto_ties(space.relaxed(unit))), unit)
    unit = np.where(tied, (unit + unit.mean(axis=0)) / 2, unit)  # off the faces, where projecting has piled them up
    return moved(key, _flat, None, jnp.asarray(unit), 1.0, SETTLING)[0]


def _flat(_: None, unit: Array) -> Array:
    return jnp.zeros(())


def _disagreement(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    deviation = np.sqrt((one.var(axis=0) + other.var(axis=0)) / 2) + 1e-12
    return np.maximum(abs(one.mean(axis=0) - other.mean(axis=0)), abs(one.std(axis=0) - other.std(axis=0))) / deviation


def _warn(message: str) -> None:
    warnings.warn(message, JnllWarning, stacklevel=3)
