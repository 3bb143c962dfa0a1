"""Everything that the sampler draws, and its prior."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from flax import struct

from jnll.gp.fidelity import FidelityHyperparameters
from jnll.gp.gradient_error import GradientErrorHyperparameters
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.noise import Noise
from jnll.gp.priors import entries_of, from_standard
from jnll.gp.regimes import RegimeHyperparameters
from jnll.gp.runs import Runs
from jnll.gp.warps import WarpHyperparameters
from jnll.numerics.arrays import Array, Scalar


class Hyperparameters(struct.PyTreeNode):
    kernel: KernelHyperparameters
    noise: Noise
    warps: WarpHyperparameters
    gradient_error: GradientErrorHyperparameters | None
    regimes: RegimeHyperparameters
    fidelity: FidelityHyperparameters | None = None


class Switches(NamedTuple):
    """Which parts of the model are in use, as 1 or 0. They change no shape, so no choice compiles anew."""

    output_warp: Scalar = 1.0
    varying_noise: Scalar = 0.0
    varying_scale: Scalar = 0.0  # between fidelities

    def of_warps(self, inputs: int) -> Array:
        return jnp.append(jnp.ones(inputs), self.output_warp)


class Prior(struct.PyTreeNode):
    """The choice of kernel and noise, and the rates `(n + 1,)` on which the warps' prior centres."""

    kernel: type[KernelHyperparameters] = struct.field(pytree_node=False)
    noise: type[Noise] = struct.field(pytree_node=False)
    expected_rates: Array
    switches: Switches = struct.field(default_factory=Switches)

    def distributions(self, runs: Runs) -> Hyperparameters:
        n, levels = runs.x.shape[1], runs.fidelities
        return Hyperparameters(
            kernel=self.kernel.prior(n),
            noise=self.noise.prior(n),
            warps=WarpHyperparameters.prior(n),
            gradient_error=None if runs.gradients is None else GradientErrorHyperparameters.prior(n),
            regimes=RegimeHyperparameters.prior(),
            fidelity=None if levels is None else FidelityHyperparameters.prior(len(levels), n, self.kernel.prior(n)),
        )

    def held_at_first(self, runs: Runs) -> np.ndarray:
        """The entries of a position that are 0 until a chain has settled: how the gradients' columns differ in error.

        The early blocks of a large table show little of it. A chain that is free in those entries there fits a few
        columns exactly, writes the others off as noise, and then has no reason to learn their inputs.
        """
        prior = self.distributions(runs)
        return entries_of(prior, prior.gradient_error and prior.gradient_error.departures)

    def at(self, position: Array, runs: Runs) -> Hyperparameters:
        """The hyperparameters that a standard normal position stands for."""
        return from_standard(self.distributions(runs), position)
