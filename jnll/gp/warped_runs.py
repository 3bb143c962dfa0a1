"""The runs under one setting of the hyperparameters, where they are observations of a Gaussian process."""

from typing import NamedTuple

import jax.numpy as jnp

from jnll.gp.gradient_error import UNSEEN
from jnll.gp.hyperparameters import Prior
from jnll.gp.noise import Noise
from jnll.gp.process import Process
from jnll.gp.runs import Runs
from jnll.gp.warps import Warp
from jnll.numerics.arrays import ALL, Array, Flag, Index

LEAST_VARIANCE = 1e-12  # of a warped variable, so that it can be standardised


class Observations(NamedTuple):
    """All values and some derivatives, as one vector. One that is not known is 0, with a vast variance."""

    targets: Array
    covariance: Array  # its upper triangle
    log_warp_jacobian: Array  # the logarithm of each target's derivative by the number that the run gave
    is_known: Array


class WarpedGradients(NamedTuple):
    values: Array  # (rows, n) of z by w
    gain: Array  # (rows, n) what the warps multiply a derivative by
    is_known: Array


class WarpedRuns(NamedTuple):
    """The warped inputs w and outputs z have mean 0 and standard deviation 1."""

    runs: Runs
    input_warp: Warp
    output_warp: Warp
    process: Process
    noise: Noise
    w: Array  # (rows, n)
    z: Array  # (rows,)
    z_derivative: Array  # (rows,) by the output
    gradients: WarpedGradients | None = None

    @classmethod
    def at(cls, position: Array, prior: Prior, runs: Runs) -> "WarpedRuns":
        hyperparameters = prior.at(position, runs)
        is_warped = prior.switches.of_warps(runs.x.shape[1])
        input_warp, output_warp = hyperparameters.warps.warps(prior.expected_rates, is_warped)

        # An input of two values keeps its scale, or a rare level would lie far out.
        has_two_values = jnp.all(runs.x * (1 - runs.x) == 0, axis=0) | (runs.varies == 0)
        is_level = False if runs.fidelities is None else runs.fidelities.any(axis=0)
        input_warp, w, w_derivative = _standardised(input_warp, runs.x, runs, has_two_values, keeps_mean=is_level)
        output_warp, z, z_derivative = _standardised(output_warp, runs.y, runs)

        noise = hyperparameters.noise.switched(prior.switches.varying_noise, runs.varies)
        if hyperparameters.fidelity is None:
            kernel = hyperparameters.kernel.kernel(runs.relevance)
        else:
            scale_varies = prior.switches.varying_scale
            kernel, noise = hyperparameters.fidelity.over_levels(hyperparameters.kernel, noise, runs, scale_varies)
        variance = noise.variance(w) + runs.known_variance * z_derivative**2
        process = Process(
            kernel=kernel,
            value_noise=jnp.where(runs.has_value > 0, variance, UNSEEN),
            regimes=hyperparameters.regimes.regimes(runs.sides),
        )
        of_values = cls(runs, input_warp, output_warp, process, noise, w, z, z_derivative)
        if runs.gradients is None or hyperparameters.gradient_error is None:
            return of_values

        gain = z_derivative[:, None] / w_derivative
        gradients = WarpedGradients(gain * runs.gradients.values, gain, runs.gradients.is_known)
        metric = hyperparameters.kernel.metric(runs.relevance)
        error = hyperparameters.gradient_error.error(gradients.values, gradients.is_known, metric)
        return of_values._replace(process=process.replace(gradient_error=error), gradients=gradients)

    def observations(self, gradient_rows: int, columns: Index = ALL) -> Observations:
        """All values, and these columns of the first few gradients."""
        targets, jacobian, is_known = self.z, self.z_derivative, self.runs.has_value
        if self.gradients is not None:
            targets, jacobian, is_known = (
                jnp.concatenate([of_values, of_gradients[:gradient_rows, columns].ravel()])
                for of_values, of_gradients in zip((targets, jacobian, is_known), self.gradients, strict=True)
            )
        covariance = self.process.with_gradient_rows(gradient_rows).covariance(self.w, columns)
        return Observations(is_known * targets, covariance, is_known * jnp.log(jacobian), is_known)


def _standardised(
    warp: Warp, variables: Array, runs: Runs, keeps_scale: Flag = False, keeps_mean: Flag = False
) -> tuple[Warp, Array, Array]:
    """The warp that gives the variables mean 0 and standard deviation 1, its values, and its derivatives."""
    warped, derivatives = warp.with_derivative(variables)
    mean = jnp.where(keeps_mean, 0, runs.mean(warped))
    variance = jnp.where(keeps_scale, 1, runs.mean((warped - mean) ** 2))
    deviation = jnp.sqrt(variance + LEAST_VARIANCE)
    return warp.replace(mean=mean, deviation=deviation), (warped - mean) / deviation, derivatives / deviation
