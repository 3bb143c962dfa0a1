"""The runs under one setting of the hyperparameters, where they are observations of a Gaussian process."""

from typing import NamedTuple

import jax.numpy as jnp

from jnll.gp.gradient_error import UNSEEN
from jnll.gp.hyperparameters import Prior
from jnll.gp.noise import Noise
from jnll.gp.process import Process
from jnll.gp.runs import Runs
from jnll.gp.warps import Warp
from jnll.numerics.arrays import ALL, Array, Index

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
    warp: Warp  # of the inputs and the output together
    process: Process
    noise: Noise
    w: Array  # (rows, n)
    z: Array  # (rows,)
    z_derivative: Array  # (rows,) by the output
    gradients: WarpedGradients | None = None

    @classmethod
    def at(cls, position: Array, prior: Prior, runs: Runs) -> "WarpedRuns":
        hyperparameters = prior.at(position, runs)
        warp = hyperparameters.warps.warp(prior.expected_rates, prior.switches.of_warps(runs.x.shape[1]))
        variables, derivatives = warp.with_derivative(jnp.column_stack([runs.x, runs.y]))
        mean, deviation = _standardisation(variables, runs)
        warp = warp.replace(mean=mean, deviation=deviation)
        w, z = _inputs_and_output((variables - mean) / deviation)
        w_derivative, z_derivative = _inputs_and_output(derivatives / deviation)

        noise = hyperparameters.noise.switched(prior.switches.varying_noise, runs.varies)
        variance = noise.variance(w) + runs.known_variance * z_derivative**2
        process = Process(
            kernel=hyperparameters.kernel.kernel(runs.relevance),
            value_noise=jnp.where(runs.has_value > 0, variance, UNSEEN),
            regimes=hyperparameters.regimes.regimes(runs.sides),
        )
        if runs.gradients is None or hyperparameters.gradient_error is None:
            return cls(runs, warp, process, noise, w, z, z_derivative)

        gain = z_derivative[:, None] / w_derivative
        gradients = WarpedGradients(gain * runs.gradients.values, gain, runs.gradients.is_known)
        metric = hyperparameters.kernel.metric(runs.relevance)
        error = hyperparameters.gradient_error.error(gradients.values, gradients.is_known, metric)
        return cls(runs, warp, process.replace(gradient_error=error), noise, w, z, z_derivative, gradients)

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


def _standardisation(variables: Array, runs: Runs) -> tuple[Array, Array]:
    """Their mean and standard deviation. An input of two values keeps its scale, or a rare level would lie far out."""
    mean = runs.mean(variables)
    variance = runs.mean((variables - mean) ** 2)
    has_two_values = jnp.all(runs.x * (1 - runs.x) == 0, axis=0) | (runs.varies == 0)
    return mean, jnp.sqrt(jnp.where(jnp.append(has_two_values, False), 1, variance) + LEAST_VARIANCE)


def _inputs_and_output(variables: Array) -> tuple[Array, Array]:
    inputs, output = jnp.split(variables, [variables.shape[1] - 1], axis=1)
    return inputs, output[:, 0]
