"""Conditioning on more rows than can be factorised: those that were become inducing points for all.

This is the deterministic training conditional (Seeger, Williams and Lawrence, 2003). Its time grows as the rows do, and
its memory not at all. Only the weights change, so the variance stays that of the factorised rows, as recalibrated.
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
from jnll.gp.runs import Runs
from jnll.numerics.arrays import Array, take, xp
from jnll.numerics.cholesky import inverse_of, sure_cholesky
from jnll.numerics.loops import Loops

CHUNK = 2048  # rows in one step
DRAWS = 2  # the likeliest: on so many rows they hardly differ, and each takes a minute for 100,000
AMPLITUDES = 100.0 ** np.arange(5)  # of the kernel: more rows can show detail that the runs took for absent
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


class _Sums(NamedTuple):
    """The normal equations of the whitened inducing values, without their prior."""

    precision: Array
    projection: Array


def on_all_rows(inferred: Inferred, runs: Runs, rows: Rows, loops: Loops) -> Inferred:
    """`rows` holds the runs too."""
    count = ceil(len(rows.y) / CHUNK)
    loops.expect(DRAWS * count)

    def in_chunks(leaf: Array) -> Array:
        return xp.pad(leaf, [(0, count * CHUNK - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)).reshape(
            count, CHUNK, *leaf.shape[1:]
        )

    chunks = jax.tree.map(in_chunks, rows)

    def refit(one: Conditioned) -> Conditioned:
        basis = loops.call(_basis, one, runs)
        empty = _Sums(np.zeros((len(runs.y),) * 2), np.zeros(len(runs.y)))
        sums = loops.fold(lambda sums, chunk: loops.call(_added, sums, one.draw, basis, chunk), empty, chunks)
        return loops.call(_solved, one, basis, sums, runs)

    inferred = likeliest_draws(inferred)
    draws = loops.map(refit, inferred.draws)
    held_out = inferred.held_out._replace(value=consensus(draws.left_out.value, inferred.weights))
    return inferred._replace(draws=draws, held_out=held_out)


def likeliest_draws(inferred: Inferred) -> Inferred:
    draws, weights = take((inferred.draws, inferred.weights), slice(DRAWS))
    return inferred._replace(draws=draws, weights=weights / weights.sum())


@jax.jit
def _basis(one: Conditioned, runs: Runs) -> _Basis:
    draw = one.draw
    centres = draw.input_warp.forward(runs.x)
    residuals = draw.output_warp.forward(runs.y) - draw.output_warp.forward(one.left_out.value)
    unexplained = runs.mean(residuals**2)
    diagonal = NUGGET * unexplained + draw.process.jitter(centres)
    covariance = draw.process.kernel.value_value(centres, centres) + diagonal * jnp.eye(len(centres))
    return _Basis(centres, inverse_of(sure_cholesky(covariance)), unexplained)


def _regression(draw: Draw, basis: _Basis, rows: Rows) -> tuple[Array, Array, Array]:
    """The whitened features `(m, rows)`, the warped outputs, and their precisions."""
    w = draw.input_warp.forward(rows.x)
    z, derivative = draw.output_warp.with_derivative(rows.y)
    variance = basis.unexplained + draw.noise.variance(w) + rows.known_variance * derivative**2
    return basis.whitening @ draw.process.kernel.value_value(basis.centres, w), z, rows.has_value / variance


@jax.jit
def _added(sums: _Sums, draw: Draw, basis: _Basis, rows: Rows) -> _Sums:
    features, z, precisions = _regression(draw, basis, rows)
    weighted = features * precisions
    return _Sums(sums.precision + weighted @ features.T, sums.projection + weighted @ z)


def _likeliest_factor(sums: _Sums) -> Array:
    """The Cholesky factor of the posterior's precision, at the amplitude under which all rows are likeliest."""
    count = len(sums.projection)

    def factor_at(amplitude: Array) -> Array:
        return sure_cholesky(sums.precision + jnp.eye(count) / amplitude)

    def log_evidence(amplitude: Array) -> Array:
        factor = factor_at(amplitude)
        explained = jnp.sum(solve_triangular(factor, sums.projection, lower=True) ** 2)
        return (explained - count * jnp.log(amplitude)) / 2 - jnp.sum(jnp.log(jnp.diag(factor)))

    amplitudes = jnp.asarray(AMPLITUDES)
    return factor_at(amplitudes[jnp.nanargmax(jax.lax.map(log_evidence, amplitudes))])


@jax.jit
def _solved(one: Conditioned, basis: _Basis, sums: _Sums, runs: Runs) -> Conditioned:
    """With the new weights, and each of the runs as predicted by all other rows."""
    root = inverse_of(_likeliest_factor(sums))
    inducing = root @ sums.projection @ root
    features, z, precisions = _regression(one.draw, basis, Rows(runs.x, runs.y, runs.has_value, runs.known_variance))
    leverages = precisions * jnp.sum((root @ features) ** 2, axis=0)
    left_out = z - (z - inducing @ features) / (1 - leverages)
    return one._replace(
        draw=one.draw.replace(value_weights=inducing @ basis.whitening),
        left_out=one.left_out._replace(value=one.draw.output_warp.inverse(left_out)),
    )
