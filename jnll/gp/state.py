"""Where the chains of a fit ended, for a later fit to carry on from."""

import jax
import numpy as np
from flax import struct

from jnll.gp.sampler import State
from jnll.numerics import langevin
from jnll.numerics.arrays import Array
from jnll.numerics.random import standard_normal


class ChainEnds(struct.PyTreeNode):
    """In float32, which is far finer than a step."""

    positions: Array  # (chains, hyperparameters)
    curvatures: Array
    origins: Array  # (chains,) whose prior each has, since a chain that lags is restarted from another

    @classmethod
    def of(cls, ends: State, origins: Array) -> "ChainEnds":
        return cls(ends.langevin.position.astype(np.float32), ends.langevin.curvature.astype(np.float32), origins)

    def resumed(self, key: Array, is_good: Array) -> State:
        """The chains' states, stacked, with fresh velocities. `is_good (rows,)` is 0 for the known outliers."""
        positions, curvatures = jax.tree.map(np.float64, (self.positions, self.curvatures))
        velocities, zeros = standard_normal(key, positions.shape, like=positions), np.zeros(len(positions))
        return State(langevin.State(positions, velocities, curvatures, zeros), np.tile(is_good, (len(zeros), 1)), zeros)
