"""Everything that the sampler draws, and its prior."""

from flax import struct

from jnll.gp.gradient_error import GradientErrorHyperparameters
from jnll.gp.kernels.base import KernelHyperparameters
from jnll.gp.noise import Noise
from jnll.gp.priors import from_standard
from jnll.gp.runs import Runs
from jnll.gp.warps import WarpHyperparameters
from jnll.numerics.arrays import Array


class Hyperparameters(struct.PyTreeNode):
    kernel: KernelHyperparameters
    noise: Noise
    warps: WarpHyperparameters
    gradient_error: GradientErrorHyperparameters | None


class Prior(struct.PyTreeNode):
    """The choice of kernel and noise, and the rates `(n + 1,)` on which the warps' prior centres."""

    kernel: type[KernelHyperparameters] = struct.field(pytree_node=False)
    noise: type[Noise] = struct.field(pytree_node=False)
    expected_rates: Array

    def distributions(self, runs: Runs) -> Hyperparameters:
        n = runs.x.shape[1]
        return Hyperparameters(
            kernel=self.kernel.prior(n),
            noise=self.noise.prior(n),
            warps=WarpHyperparameters.prior(n),
            gradient_error=None if runs.gradients is None else GradientErrorHyperparameters.prior(n),
        )

    def at(self, position: Array, runs: Runs) -> Hyperparameters:
        """The hyperparameters that a standard normal position stands for."""
        return from_standard(self.distributions(runs), position)
