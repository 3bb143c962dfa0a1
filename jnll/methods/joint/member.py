"""One candidate model in the search."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from jax import Array

from jnll.methods.joint.architecture import CHUNK, coordinate_jets, jet, link_terms
from jnll.model.kernel import Expansion
from jnll.numerics.gauss_newton import Prior
from jnll.numerics.rowwise import in_chunks


@dataclass(frozen=True)
class Member:
    theta: np.ndarray  # all parameters
    rotation: np.ndarray
    free: np.ndarray  # the indices of those that are fitted
    prior: Prior  # of the free ones
    noise: np.ndarray  # (1 + n,) the standard deviation of each column's misfit
    damping: float = 1.0
    evidence: float = -np.inf  # in nats per observation
    value_leverage: float = 0.0  # how far a row's own value pulls the prediction there, on average
    correction: Expansion | None = None
    kernel_fit: Any = None

    def moved_to(self, free_theta: np.ndarray) -> "Member":
        theta = self.theta.copy()
        theta[self.free] = free_theta
        return replace(self, theta=theta)

    def freeing_only(self, kept: np.ndarray) -> "Member":
        """With the parameters fixed that this mask over all of them leaves out."""
        return replace(self, free=self.free[kept[self.free]], prior=self.prior[kept[self.free]])

    def jets(self, x: np.ndarray) -> np.ndarray:
        """`(s, ∇s)` at each row, with the kernel term."""
        jets = coordinate_jets(self.theta, self.rotation, x)
        return jets if self.correction is None else jets + correction_jets(self.correction, x)

    def outputs(self, x: np.ndarray) -> np.ndarray:
        """`(f, ∇f)` at each row."""
        jets = self.jets(x)
        return link_terms(self.theta, jets[:, 0]).outputs(jets)


def correction_jets(correction: Expansion, x: np.ndarray) -> np.ndarray:
    return in_chunks(lambda x: _correction_jets(correction, x), CHUNK, x)


@jax.jit
def _correction_jets(correction: Expansion, x: Array) -> Array:
    return jax.vmap(lambda x: jet(correction, x))(x)
