"""From one setting of the unknowns to a draw of the posterior, and what it predicts for each run without that run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jnll.methods.joint.likelihood import Warped, warped
from jnll.methods.joint.refinement import refined
from jnll.methods.joint.runs import Runs
from jnll.model.posterior import Draw
from jnll.model.process import UNSEEN, whitened

EXACT = 3072  # the most observations that are factorised


class Predicted(NamedTuple):
    """In the runs' units."""

    value: Any  # (rows,)
    deviation: Any  # (rows,)
    grad: Any = None  # (rows, n)


class Conditioned(NamedTuple):
    draw: Draw
    misfit: Any  # the negative log likelihood per observation
    left_out: Predicted
    at_probes: Predicted
    value_noise: Any  # a variance in the runs' units
    gradient_noise: Any  # as a share of their mean square


def exact_gradients(runs: Runs) -> int:
    """How many rows' gradients are factorised. Any others are taken in by iteration."""
    rows, n = runs.x.shape
    return 0 if runs.grad is None else max(1, min(rows, (EXACT - rows) // n))


def needs_iteration(runs: Runs) -> bool:
    return 0 < exact_gradients(runs) < len(runs.y)


@jax.jit
def condition(position: Array, rates: Array, runs: Runs, probes: Array) -> Conditioned:
    seen, sloped, rows = warped(position, rates, runs), exact_gradients(runs), len(runs.y)
    (covariance, z, jacobian), known = seen.system(runs, sloped)
    factor, root = whitened(covariance, jnp.eye(len(z)))
    white = root @ z
    alpha, misfit = white @ root, known @ (white**2 / 2 + jnp.log(jnp.diag(factor)) - jacobian) / known.sum()
    heights, slopes = alpha[:rows], None if runs.grad is None else alpha[rows:].reshape(sloped, -1)
    mean, variance, grad = _left_out(seen, runs, root, z, alpha)
    if needs_iteration(runs):  # no formula leaves a run out of this, so it serves only for runs that are not known
        heights, slopes, (mean, grad) = refined(seen, runs, root)

    inputs, output = (jax.tree.map(lambda leaf, part=part: leaf[..., part], seen.warp) for part in (slice(-1), -1))
    draw, points = Draw(inputs, output, seen.seeing(sloped), seen.noise, heights, slopes), inputs.forward(probes)
    explained = jnp.sum((draw.process.cross(seen.w, points).T @ root.T) ** 2, axis=1)
    variance = jnp.append(variance, jnp.maximum(draw.process.kernel.variance(points) - explained, 0) + seen.noise)
    value = output.inverse(jnp.append(mean, draw.process.kernel.expansion(points, seen.w, heights, slopes)))
    slope, gradient_noise = output.with_slope(value)[1], None
    deviation = jnp.sqrt(variance) / slope
    if runs.grad is not None:
        grad = grad * (seen.z_slope / slope[:rows])[:, None] / seen.gain
        errors = runs.has_gradient * (seen.process.gradient_noise + seen.process.bias) / seen.gain**2
        gradient_noise = errors.sum() / (jnp.sum(runs.has_gradient * runs.grad**2) + 1e-12)
    return Conditioned(
        draw,
        misfit,
        Predicted(value[:rows], deviation[:rows], grad),
        Predicted(value[rows:], deviation[rows:]),
        seen.noise * (runs.has_value @ seen.z_slope**-2) / runs.has_value.sum(),
        gradient_noise,
    )


def _left_out(seen: Warped, runs: Runs, root: Array, z: Array, alpha: Array) -> tuple[Array, Array, Any]:
    """With P the inverse covariance, one run's observations B are missed by `P_BB⁻¹ α_B`, with covariance `P_BB⁻¹`."""
    rows, sloped = len(runs.y), exact_gradients(runs)
    variance = 1 / jnp.sum(root[:, :rows] ** 2, axis=0)
    mean, grad = z[:rows] - alpha[:rows] * variance, None
    if sloped:

        def by_run(array: Array) -> Array:
            derivatives = array[..., rows:].reshape(*array.shape[:-1], sloped, -1)
            return jnp.concatenate([array[..., :sloped, None], derivatives], axis=-1)

        own = by_run(root).transpose(1, 2, 0)
        covariances = jax.lax.map(jnp.linalg.inv, own @ own.mT)
        predicted = by_run(z) - jnp.einsum("iab,ib->ia", covariances, by_run(alpha))
        mean = mean.at[:sloped].set(predicted[:, 0])
        variance = variance.at[:sloped].set(covariances[:, 0, 0])
        grad = predicted[:, 1:]
    return mean, jnp.maximum(variance - UNSEEN * (1 - runs.has_value), seen.noise + 1e-14), grad
