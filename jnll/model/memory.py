"""What a default fit leaves for `update` to carry on from."""

from typing import Any

from flax import struct

from jnll.numerics.arrays import Array


class Memory(struct.PyTreeNode):
    chains: dict[str, Any]  # `ChainEnds`, by the name of each variant of the process that was tried
    outliers: Array  # the outputs, in the user's units, of the runs that the first attempt took as such
    losers: tuple[str, ...] = struct.field(pytree_node=False)  # the rivals that were tried, and got no weight
    rows: int = struct.field(pytree_node=False)  # at the last fit from scratch
