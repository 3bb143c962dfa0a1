"""How far beyond its runs a fit may be believed.

A logarithm or a square grows without limit, and the runs cannot test it where there are none. A fit that is nearly
exact has found a law, and extends it far. A rough one levels off soon after the last run.
"""

from flax import struct

from jnll.numerics.arrays import Array, xp

# The margins, in standard deviations, of a fit that is no better than the mean. They grow as its error falls.
INPUT_MARGIN = 0.1
OUTPUT_MARGIN = 0.5
LEAST_ERROR = 1e-6
FARTHEST = 40.0  # in margins, so that no number overflows


class Reach(struct.PyTreeNode):
    """The range of the runs, and the margin over which a number levels off beyond it."""

    low: Array
    high: Array
    margin: Array

    def held(self, values: Array) -> Array:
        inside = xp.clip(values, self.low, self.high)
        return inside + self.margin * xp.tanh((values - inside) / self.margin)

    def slowed(self, values: Array) -> Array:
        """They go on growing, as their logarithm. An interval then widens with distance, but does not explode."""
        inside = xp.clip(values, self.low, self.high)
        return inside + self.margin * xp.arcsinh((values - inside) / self.margin)

    def unslowed(self, values: Array) -> tuple[Array, Array]:
        """The inverse of `slowed`, and its derivative."""
        inside = xp.clip(values, self.low, self.high)
        excess = xp.clip((values - inside) / self.margin, -FARTHEST, FARTHEST)
        return inside + self.margin * xp.sinh(excess), xp.cosh(excess)

    def including(self, values: Array) -> "Reach":
        return self.replace(low=xp.minimum(self.low, values), high=xp.maximum(self.high, values))


def relative_error(y: Array, predicted: Array, is_counted: Array) -> Array:
    """The mean absolute residual over that of the mean, for outputs in [0, 1]. No wild prediction can decide it."""
    own = is_counted @ xp.minimum(xp.abs(predicted - y), 1)
    of_mean = is_counted @ xp.abs(y - is_counted @ y / is_counted.sum())
    return xp.clip(own / (of_mean + LEAST_ERROR), LEAST_ERROR, 1)
