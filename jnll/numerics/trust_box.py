"""Newton steps inside a box that shrinks along the axes where they swing back and forth."""

from dataclasses import dataclass

import numpy as np

from jnll.numerics import dense


@dataclass(frozen=True)
class TrustBox:
    reach: np.ndarray | float = 0.7
    last: np.ndarray | float = 0.0

    def step(self, slope: np.ndarray, curvature: np.ndarray) -> tuple[np.ndarray, "TrustBox"]:
        """An uphill step, for a positive definite `curvature` of the negated objective."""
        damping = np.zeros(len(slope))
        for _ in range(20):
            move = dense.solve(dense.cholesky(curvature, damping), slope)
            excess = abs(move) / self.reach
            if excess.max() <= 1.05:
                break
            damping = np.where(
                excess > 1, 1.5 * damping + 0.1 * curvature.diagonal() * np.minimum(excess - 1, 1) + 0.5, damping
            )
        move = np.clip(move, -self.reach, self.reach)
        return move, TrustBox(np.clip(self.reach * np.where(move * self.last < 0, 0.6, 1.2), 0.1, 1.2), move)
