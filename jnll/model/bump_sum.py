"""A smooth function of one variable, as a sum of overlapping Gaussians."""

import jax.numpy as jnp
import numpy as np
from jax import Array

WIDTH = 1.3  # in spacings


def bump_sum(heights: Array, t: Array, spacing: float) -> Array:
    """The total over the points `(...)`, each with its own heights `(..., knots)`. The knots lie evenly about zero."""
    knots = np.arange(heights.shape[-1]) - (heights.shape[-1] - 1) / 2
    return jnp.sum(heights * jnp.exp(-0.5 * ((t[..., None] / spacing - knots) / WIDTH) ** 2))
