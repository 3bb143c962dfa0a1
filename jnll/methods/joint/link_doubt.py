"""How unsure a learned link is where no run's coordinate lies. Leave-one-out errors barely see that."""

import numpy as np

from jnll.methods.joint.architecture import KNOTS, link_terms
from jnll.methods.joint.member import Member
from jnll.methods.joint.observations import Observations
from jnll.model.spread import LinkDoubt
from jnll.numerics import dense

GRID = 256
OVERCONFIDENCE = 8  # of a deviation that takes the map as known, and the bumps as the true form


def link_doubt(member: Member, data: Observations, share: float) -> LinkDoubt:
    """The link's posterior variance, less the most that it has at any run. `share` is its weight in the blend."""
    jets, heights = member.jets(data.x), member.theta[-KNOTS:]
    s, link = jets[:, 0], link_terms(member.theta, jets[:, 0])
    grid = np.linspace(s.min() - np.ptp(s), s.max() + np.ptp(s), GRID)
    if not heights.any():  # the link was fixed, and the kernel term answers for it
        return LinkDoubt(grid, np.zeros(GRID))
    slope_weights = np.linalg.norm((data.known * jets / member.noise)[:, 1:], axis=1, keepdims=True)
    design = np.vstack([link.value_by_parameters / member.noise[0], slope_weights * link.slope_by_parameters])
    inverse = dense.invert_factor(dense.cholesky(dense.gram(design[:, -KNOTS:]), 1 / np.mean(heights**2)))

    def variance(s: np.ndarray) -> np.ndarray:
        return np.sum((link_terms(member.theta, s).value_by_parameters[:, -KNOTS:] @ inverse.T) ** 2, axis=1)

    return LinkDoubt(grid, (OVERCONFIDENCE * share) ** 2 * np.maximum(variance(grid) - variance(s).max(), 0))
