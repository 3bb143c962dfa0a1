"""What the default fit found in an output, beyond a smooth function with even noise."""

from flax import struct

from jnll.model.bounded import Limits
from jnll.numerics.arrays import Array


class Findings(struct.PyTreeNode):
    """Numbers are in the output's units. `report/findings.py` puts them into words."""

    limits: Limits
    runs_on_limits: Array  # (2,)
    runs_in_second_regime: Array  # or in any but the largest
    has_jump: Array
    kink: Array  # 1 if the output is the highest of the regimes, -1 if it is the lowest, and else 0
    noise_varies: Array
    is_plain: Array  # in older files: the warps predicted held-out runs worse than none, and were dropped
    rounding_step: Array  # or 0
    repeat_deviation: Array  # among runs at the same inputs, or 0
    regimes: Array | None = None  # how many there are. An older file has up to two, and does not say.
    period: Array | None = None  # of an angle, or 0
