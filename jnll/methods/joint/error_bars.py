"""Intervals from the leave-one-out errors."""

import numpy as np

from jnll.methods.joint.architecture import link_terms
from jnll.methods.joint.blend import POINTS, gram_matrix
from jnll.methods.joint.member import Member
from jnll.model.spread import KernelSpread, LinkDoubt
from jnll.numerics import dense

CENTRES = 256
SPAN, RIDGE = 1.5, 1e-4
STUDENT_90 = 2.132  # the half-width at 90 % with 4 degrees of freedom
GAUSSIAN_90 = 1.645


def kernel_spread(leader: Member, x: np.ndarray, misses: np.ndarray, noise: float, doubt: LinkDoubt) -> KernelSpread:
    """The spread under which about 90 % of the errors at the rows x fall in their 90 % intervals."""
    x, misses = x[:POINTS], misses[:POINTS]
    kernel, features, matrix = gram_matrix(leader, x, SPAN)
    whitening = dense.invert_factor(dense.cholesky(matrix[:CENTRES, :CENTRES], RIDGE))
    gaps = 1 - np.sum(dense.product(whitening, matrix[:CENTRES]) ** 2, axis=0)
    gaps[:CENTRES] = 1 / np.sum(whitening**2, axis=0)  # a centre's gap when it is left out
    slopes = link_terms(leader.theta, leader.jets(x)[:, 0]).slope ** 2
    gap_floor, slope_floor = 0.3 * np.median(gaps), 0.3 * slopes.mean() + 1e-12
    shapes = (gaps + gap_floor) * (slopes + slope_floor)

    noise = min(noise, np.sqrt(np.mean(misses**2))) * GAUSSIAN_90 / STUDENT_90
    needed = np.sqrt(np.maximum((misses / STUDENT_90) ** 2 - noise**2, 0) / shapes)
    least = 0.2 * np.sqrt(np.mean(misses**2) / shapes.mean())  # so that the band widens even if noise explains all
    scale = max(np.quantile(needed, min(1, 0.9 * (1 + 1 / len(x)))), least)
    numbers = map(np.asarray, (gap_floor, slope_floor, scale, noise))
    return KernelSpread(kernel, features[:CENTRES], whitening, doubt, *numbers)
