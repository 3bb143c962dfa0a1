"""The likelihood of the runs, with the Gaussian process integrated out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from jnll.methods.joint import prior
from jnll.methods.joint.runs import Runs
from jnll.model.maps.warp import Warp
from jnll.model.process import ALL, UNSEEN, Process, whitened


class Warped(NamedTuple):
    """The runs under one setting of the unknowns. Warped inputs and outputs have mean 0 and deviation 1."""

    warp: Warp  # of the inputs and the output together
    process: Process  # with noise for every row
    noise: Array
    w: Array  # (rows, n)
    z: Array  # (rows,)
    z_slope: Array  # (rows,) by the output
    grad: Any = None  # (rows, n) of z by w
    gain: Any = None  # (rows, n) what the warps multiply a derivative by

    def system(self, runs: Runs, sloped: int, columns: Any = ALL) -> tuple[tuple[Array, Array, Array], Array]:
        """For all values, and these columns of the first `sloped` gradients: their covariance, the observations,
        and the log derivatives of the warps. Then which of them are known."""

        def observations(of_values: Array, of_gradients: Any) -> Array:
            if runs.grad is None:
                return of_values
            return jnp.concatenate([of_values, of_gradients[:sloped, columns].ravel()])

        known = observations(runs.has_value, runs.has_gradient)
        covariance = self.seeing(sloped).covariance(self.w, columns)
        jacobian = jnp.log(observations(self.z_slope, self.gain))
        return (covariance, known * observations(self.z, self.grad), known * jacobian), known

    def seeing(self, sloped: int) -> Process:
        noise = self.process.gradient_noise
        return self.process.replace(gradient_noise=None if noise is None else noise[:sloped])


def warped(position: Array, rates: Array, runs: Runs) -> Warped:
    p, share = prior.named(position, runs), runs.has_value / runs.has_value.sum()
    warp, kernel = prior.warp(p, rates), prior.kernel(p, runs)
    both, slopes = warp.with_slope(jnp.column_stack([runs.x, runs.y]))
    mean = share @ both
    two_valued = jnp.append(jnp.all(runs.x * (1 - runs.x) == 0, axis=0) | (runs.varies == 0), False)
    deviation = jnp.sqrt(jnp.where(two_valued, 1, share @ (both - mean) ** 2) + 1e-12)  # or a rare level lies far out
    (w, z), (w_slope, z_slope) = (
        jnp.split(part / deviation, [len(rates) - 1], axis=1) for part in (both - mean, slopes)
    )
    process = Process(kernel, jnp.where(runs.has_value > 0, p["NOISE"], UNSEEN))
    seen = Warped(warp.replace(mean=mean, deviation=deviation), process, p["NOISE"], w, z[:, 0], z_slope[:, 0])
    if runs.grad is None:
        return seen

    # A derivative's error is a share of the size of its column, and grows with the size of its row.
    known, gain = runs.has_gradient, z_slope / w_slope
    squares = known * (gain * runs.grad) ** 2
    overall = squares.sum() / (known.sum() + 1e-9) + 1e-12
    column = p["SLIPS"] * (squares.sum(axis=0) / (known.sum(axis=0) + 1e-9) + 1e-4 * overall)
    row = (squares.sum(axis=1) / (known.sum(axis=1) + 1e-9) / overall + 0.05) ** p["growth"]
    process = process.replace(
        gradient_noise=jnp.where(known > 0, p["SLIP"] * jnp.outer(row, column), UNSEEN),
        bias=p["BIAS"] * column,
        bias_lengths=kernel.lengths * p["BIAS_RATE"] / p["RATE"],
    )
    return seen._replace(process=process, grad=gain * runs.grad, gain=gain)


def slope(position: Array, rates: Array, block: Runs, sloped: int, columns: Any, counts: Array) -> tuple[Array, ...]:
    """Of the negative log likelihood by the unknowns, estimated from a block of the runs.

    The likelihood is that of the values, times that of the gradients given the values. The values are weighted up
    to their count in the whole table. A block of neighbours' gradients is no fair sample of theirs, and gets the root
    of that weight. Also returned are each value, and its miss and variance given all the rest.
    """

    def system(position: Array) -> tuple:
        seen = warped(position, rates, block)
        parts, known = seen.system(block, sloped, columns)
        return parts, (known, seen.z)

    linearised: Any = jax.vjp(system, position, has_aux=True)
    (covariance, z, _), pull, (known, values) = linearised
    rows, is_value = len(values), np.arange(len(z)) < len(values)
    factor, root = whitened(covariance, jnp.eye(len(z)))
    white = root @ z
    of_values, of_gradients = jnp.maximum(counts / (jnp.stack([is_value, ~is_value]) @ known + 1e-9), 1)
    of_gradients = jnp.sqrt(of_gradients)
    weights = jnp.where(is_value, of_values, of_gradients)
    alpha = white @ root
    by_z = of_gradients * alpha
    by_covariance = solve_triangular(factor, weights[:, None] * root, lower=True, trans=1) - jnp.outer(by_z, alpha)
    alone = (white * is_value) @ root if len(z) > rows else alpha  # α of the values alone
    by_z += (of_values - of_gradients) * alone
    by_covariance -= (of_values - of_gradients) * jnp.outer(alone, alone)

    if len(z) > rows:  # the block of gradients by values stands for its mirror image too
        by_covariance *= 1 + np.outer(~is_value, is_value)

    precision = jnp.ones(len(z)) @ root[:, :rows] ** 2  # a product, as XLA is slow to sum columns
    miss = values - z[:rows] + alpha[:rows] / precision
    return pull((by_covariance / 2, by_z, -weights))[0], values, miss, 1 / precision - UNSEEN * (1 - block.has_value)
