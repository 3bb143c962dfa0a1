"""Conditioning on more rows than can be factorised: those that were become inducing points for all.

This is the deterministic training conditional (Seeger, Williams and Lawrence, 2003). Its time grows as the rows do, and
its memory not at all. Only the weights change, so the variance stays that of the factorised rows, as recalibrated.
A draw that has learnt from gradients keeps its mean, and all rows' values then fit a correction to it.
"""

from math import ceil
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jnll.gp.conditioning import Conditioned
from jnll.gp.inference import Inferred
from jnll.gp.posterior import Draw, consensus
from jnll.gp.process import Process
from jnll.gp.regimes import MOST_REGIMES, one_hot
from jnll.gp.runs import Runs
from jnll.numerics.arrays import Array, softmax, squared_lengths, take, xp
from jnll.numerics.cholesky import inverse_of, sure_cholesky
from jnll.numerics.loops import Loops

CHUNK = 2048  # rows in one step
DRAWS = 2  # the likeliest: on so many rows they hardly differ, and each takes a minute for 100,000
AMPLITUDES = 100.0 ** np.arange(-2, 5)  # of the kernel: more rows can show detail that the runs took for absent
NUGGET = 1e-8  # of the held-out variance, on the inducing points' own covariance


class Rows(NamedTuple):
    """As in `Runs`."""

    x: Array
    y: Array
    has_value: Array
    known_variance: Array


class _Basis(NamedTuple):
    centres: Array  # (m, n) the inducing points, warped
    whitening: Array  # (m, m) the inverse Cholesky factor of their covariance
    unexplained: Array  # the variance that they leave of a run
    has_regime: Array  # (MOST_REGIMES,)


class _Sums(NamedTuple):
    """The normal equations of the whitened inducing values, without their prior."""

    precision: Array
    projection: Array
    log_density: Array  # of the rows, were the process 0, and but for a constant


def on_all_rows(inferred: Inferred, runs: Runs, rows: Rows, loops: Loops) -> Inferred:
    """`rows` holds the runs too."""
    count = ceil(len(rows.y) / CHUNK)
    inferred = _likeliest_draws(inferred)
    loops.expect(len(inferred.weights) * count)

    def in_chunks(leaf: Array) -> Array:
        filled = xp.pad(leaf, [(0, count * CHUNK - len(leaf))] + [(0, 0)] * (leaf.ndim - 1))
        return filled.reshape(count, CHUNK, *leaf.shape[1:])

    chunks = jax.tree.map(in_chunks, rows)

    def refit(one: Conditioned) -> tuple[Conditioned, Array]:
        held_out = one.left_out if runs.gradients is None else inferred.held_out
        basis = loops.call(_basis, one.draw, runs, held_out.value)
        empty = _Sums(np.zeros((len(runs.y),) * 2), np.zeros(len(runs.y)), np.zeros(()))
        sums = loops.scan(lambda sums, chunk: loops.call(_added, sums, one.draw, basis, chunk), empty, chunks)
        return loops.call(_solved, one, basis, sums, runs)

    draws, log_evidence = loops.map(refit, inferred.draws)
    if runs.gradients is not None:  # no formula leaves a run's gradient out, so the folds' larger errors stand
        return inferred._replace(draws=draws)
    weights = softmax(log_evidence)  # all rows can refute a warp that the runs allowed
    held_out = inferred.held_out._replace(value=consensus(draws.left_out.value, weights))
    return inferred._replace(draws=draws, weights=weights, held_out=held_out)


def _likeliest_draws(inferred: Inferred) -> Inferred:
    """A draw with gradients has fewer inducing points, and they differ more, so all of those are kept."""
    if inferred.draws.draw.gradient_weights is not None:
        return inferred
    draws, weights = take((inferred.draws, inferred.weights), slice(DRAWS))
    return inferred._replace(draws=draws, weights=weights / weights.sum())


def _basis(draw: Draw, runs: Runs, held_out: Array) -> _Basis:
    centres = draw.input_warp.forward(runs.x)
    residuals = draw.output_warp.forward(runs.y) - draw.output_warp.forward(held_out)
    unexplained = runs.mean(residuals**2)
    diagonal = NUGGET * unexplained + draw.process.jitter(centres)
    covariance = _covariance(draw.process, centres, centres, runs.sides) + diagonal * jnp.eye(len(centres))
    return _Basis(centres, inverse_of(sure_cholesky(covariance)), unexplained, xp.any(one_hot(runs.sides), axis=0))


def _covariance(process: Process, centres: Array, w: Array, sides: Array) -> Array:
    """`(m, rows)` between the values at the inducing points and those at w, which lie in these regimes."""
    of_values = process.replace(gradient_error=None)

    def at_one(point: Array, side: Array) -> Array:
        return of_values.predicting(side).cross_covariance(centres, point[None])[:, 0]

    return jax.vmap(at_one, out_axes=1)(w, sides)


def _regression(draw: Draw, basis: _Basis, rows: Rows, sides: Array | None = None) -> tuple[Array, Array, Array]:
    """The whitened features `(m, rows)`, what they must explain of the warped outputs, and its precision.

    A row whose regime is not given belongs to the one that predicts it better.
    """
    w = draw.input_warp.forward(rows.x)
    z, derivative = draw.output_warp.with_derivative(rows.y)

    def residuals_in(side: Array) -> Array:
        return z - draw.process.predicting(side).expansion(basis.centres, draw.value_weights, draw.gradient_weights)(w)

    residuals = jax.vmap(residuals_in, out_axes=1)(jnp.arange(MOST_REGIMES))
    if sides is None:
        sides = jnp.where(basis.has_regime, jnp.abs(residuals), jnp.inf).argmin(axis=1)
    targets = z if draw.gradient_weights is None else jnp.sum(one_hot(sides) * residuals, axis=1)
    variance = basis.unexplained + draw.noise.variance(w) + rows.known_variance * derivative**2
    features = basis.whitening @ _covariance(draw.process, basis.centres, w, sides)
    return features, targets, rows.has_value / variance


def _added(sums: _Sums, draw: Draw, basis: _Basis, rows: Rows) -> _Sums:
    features, z, precisions = _regression(draw, basis, rows)
    weighted = features * precisions
    slopes = draw.output_warp.with_derivative(rows.y)[1]
    by_row = jnp.where(rows.has_value > 0, jnp.log(precisions * slopes**2) - precisions * z**2, 0) / 2
    return _Sums(
        sums.precision + weighted @ features.T, sums.projection + weighted @ z, sums.log_density + by_row.sum()
    )


def _likeliest_factor(sums: _Sums) -> tuple[Array, Array]:
    """The Cholesky factor of the posterior's precision at the likeliest amplitude, and the log evidence there."""
    count = len(sums.projection)

    def factor_at(amplitude: Array) -> Array:
        return sure_cholesky(sums.precision + jnp.eye(count) / amplitude)

    def log_evidence(amplitude: Array) -> Array:
        factor = factor_at(amplitude)
        explained = jnp.sum(solve_triangular(factor, sums.projection, lower=True) ** 2)
        return (explained - count * jnp.log(amplitude)) / 2 - jnp.sum(jnp.log(jnp.diag(factor)))

    amplitudes = jnp.asarray(AMPLITUDES)
    found = jax.lax.map(log_evidence, amplitudes)
    return factor_at(amplitudes[jnp.nanargmax(found)]), jnp.nanmax(found) + sums.log_density


def _solved(one: Conditioned, basis: _Basis, sums: _Sums, runs: Runs) -> tuple[Conditioned, Array]:
    """With the new weights, and each of the runs as predicted by all other rows; and the log evidence."""
    factor, log_evidence = _likeliest_factor(sums)
    root = inverse_of(factor)
    inducing = root @ sums.projection @ root
    weights = inducing @ basis.whitening
    if one.draw.gradient_weights is not None:
        return one._replace(draw=one.draw.replace(value_weights=one.draw.value_weights + weights)), log_evidence

    own_rows = Rows(runs.x, runs.y, runs.has_value, runs.known_variance)
    features, z, precisions = _regression(one.draw, basis, own_rows, runs.sides)
    leverages = precisions * squared_lengths((root @ features).T)
    left_out = z - (z - inducing @ features) / (1 - leverages)
    return one._replace(
        draw=one.draw.replace(value_weights=weights),
        left_out=one.left_out._replace(value=one.draw.output_warp.inverse(left_out)),
    ), log_evidence
