"""Which inputs explain a measurement."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import chi2

from jnll.data.arrays import Numbers, as_floats, find_columns, listing
from jnll.data.space import Fixed, Space, even_points
from jnll.errors import InputError, require_count, warn
from jnll.model.model import Model
from jnll.numerics.arrays import Array
from jnll.numerics.precision import unshared
from jnll.numerics.tempering import moved, tempered
from jnll.progress import counts_points
from jnll.studies.domain import space_of
from jnll.studies.joint_error import JointNormal

__all__ = ["calibrate"]

PARTICLES = 1024
MOVES = 8  # at each stage of tempering
MOVES_PER_INPUT = 2  # and so many more
EFFORTS = (1, 4)  # times as many moves, if two runs of the sampler disagree
AGREEMENT = 0.25  # between their means, and between their standard deviations, in standard deviations
UNLIKELY = 1e-3  # the chance of a misfit from which the measurement counts as unexplained
MOST_DRAWS = 200_000
SETTLING = 300  # moves that spread the particles evenly along ties
NO_SPREAD = 1e-12  # of an input that is fixed


@counts_points("Calibrating")
def calibrate(
    model: Model, observed: Numbers, noise: Numbers, *, fixed: Fixed = None, count: int = 4000, seed: int = 0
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
    outputs = np.flatnonzero(~np.isnan(values))
    if not model.predictor.knows_its_error:
        warn("This model has no intervals, so its own error is left out and the draws may lie too close together.")
    space = space.replace(logged=space.logged & ~space.ties.any(axis=0))  # ties stay linear in the unit cube
    likelihood = _Likelihood(space)
    moves = MOVES + MOVES_PER_INPUT * int(space.free.sum())

    with jax.enable_x64(True):
        data = jax.device_put(unshared(_Data(JointNormal.of(model, outputs), values[outputs], deviations[outputs])))
        batches = _converged_pair(likelihood, data, moves, seed, model.names)
        while len(batches) * PARTICLES < count:
            key = jax.random.fold_in(jax.random.key(seed), len(batches))
            batches.append(moved(key, likelihood, data, batches[-2], 1.0, moves)[0])
        least_misfit = float(np.nanmin(_misfits(likelihood, data, batches[0])))

    if not least_misfit <= chi2.isf(UNLIKELY, len(outputs)):
        warn(
            "No input within the bounds explains the measurement: the best misses it by "
            f"{(least_misfit / len(outputs)) ** 0.5:.3g} standard deviations. The draws only come nearest to it."
        )
    unit = np.random.default_rng(seed).permutation(np.concatenate(batches))[:count]
    return space.shown(space.inputs(unit))


class _Data(NamedTuple):
    model: JointNormal
    observed: Array
    noise: Array


@dataclass(frozen=True, eq=False)
class _Likelihood:
    """Of a point of the unit cube. Equal spaces share what they compile."""

    space: Space

    def __call__(self, data: _Data, unit: Array) -> Array:
        misfit, log_determinant = self.terms(data, unit)
        return -(misfit + log_determinant) / 2

    def terms(self, data: _Data, unit: Array) -> tuple[Array, Array]:
        """The squared Mahalanobis distance, and the log determinant but for a constant, by Woodbury's identity."""
        mean, factor = data.model(self.space.rounded(self.space.relaxed(unit)))
        independent = jnp.hypot(data.noise, data.model.mixture.remainder)
        residual = (data.observed - mean) / independent
        factor = factor / independent
        cholesky = jnp.linalg.cholesky(jnp.eye(len(factor)) + factor @ factor.T)
        shared = jax.scipy.linalg.cho_solve((cholesky, True), factor @ residual)
        misfit = jnp.sum((residual - shared @ factor) ** 2) + shared @ shared
        return misfit, 2 * jnp.log(cholesky.diagonal()).sum()

    def __hash__(self) -> int:
        leaves, structure = jax.tree.flatten(self.space)
        return hash((structure, *(np.asarray(leaf).tobytes() for leaf in leaves)))

    def __eq__(self, other: object) -> bool:
        return hash(self) == hash(other)


@jax.jit(static_argnums=0)
def _misfits(likelihood: _Likelihood, data: _Data, particles: Array) -> Array:
    return jax.vmap(lambda unit: likelihood.terms(data, unit)[0])(particles)


def _converged_pair(likelihood: _Likelihood, data: _Data, moves: int, seed: int, names: tuple[str, ...]) -> list[Array]:
    """The particles of two independent runs of the sampler, with a warning if no effort makes them agree."""
    space = likelihood.space
    keys = jax.random.split(jax.random.key(seed), (2, 2))
    for effort in EFFORTS:
        pair, have_ended = [], []
        for index, (key, prior_key) in enumerate(keys):
            particles, has_ended = tempered(
                key, likelihood, data, _prior(prior_key, space, 2 * seed + index), effort * moves
            )
            pair.append(particles)
            have_ended.append(has_ended)
        gaps = _disagreement(*(space.unit(space.inputs(np.asarray(particles))) for particles in pair))
        if all(have_ended) and gaps.max() < AGREEMENT:
            return pair
    message = f"The sampler has not converged: two runs disagree most on {names[gaps.argmax()]}."
    warn(f"{message} Fix some inputs, or allow more noise.")
    return pair


def _measurement(targets: tuple[str, ...], observed: Numbers, noise: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Both `(m,)`, with NaN for what is not measured."""

    def per_output(given: Numbers, what: str, may_be_one: bool) -> np.ndarray:
        named = isinstance(given, Mapping) or (hasattr(given, "keys") and all(isinstance(k, str) for k in dict(given)))
        if named:
            found = np.full(len(targets), np.nan)
            found[find_columns(list(dict(given)), targets)] = as_floats(list(dict(given).values()), what).ravel()
            return found
        found = as_floats(given, what).ravel()
        if len(found) != len(targets) and not (may_be_one and len(found) == 1):
            raise InputError(f"{what} must name outputs, or have a number for each of {listing(targets)}.")
        return np.broadcast_to(found, len(targets))

    values = per_output(observed, "observed", may_be_one=False)
    deviations = per_output(noise, "noise", may_be_one=True)
    if np.isnan(values).all() or np.isinf(values).any():
        raise InputError("observed must hold a finite value of at least one output.")
    for j in np.flatnonzero(~np.isnan(values) & ~((deviations > 0) & (deviations < np.inf))):
        raise InputError(f"The noise of {targets[j]} must be a positive number, not {deviations[j]:g}.")
    return values, deviations


def _prior(key: Array, space: Space, seed: int) -> Array:
    unit = np.where(space.free, even_points(PARTICLES, len(space.free), seed), 0.5)
    if not len(space.ties):
        return jnp.asarray(unit)
    tied = space.ties.any(axis=0) & space.free
    unit = np.where(tied, space.unit(space.onto_ties(np.asarray(space.relaxed(unit)))), unit)
    unit = np.where(tied, (unit + unit.mean(axis=0)) / 2, unit)  # off the faces, where projecting has piled them up
    return moved(key, _flat, None, jnp.asarray(unit), 1.0, SETTLING)[0]


def _flat(_: None, unit: Array) -> Array:
    return jnp.zeros(())


def _disagreement(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    deviation = np.sqrt((one.var(axis=0) + other.var(axis=0)) / 2) + NO_SPREAD
    return np.maximum(abs(one.mean(axis=0) - other.mean(axis=0)), abs(one.std(axis=0) - other.std(axis=0))) / deviation
