"""What a default fit leaves for `update` to carry on from."""

from typing import Any

from flax import struct

from jnll.numerics.arrays import Array


class Memory(struct.PyTreeNode):
    chains: dict[str, Any]  # what each candidate carries on from, by its name. For a process, that is `ChainEnds`.
    outliers: Array  # the outputs of those runs; or with places, a row for each with its inputs and its values' sum
    losers: tuple[str, ...] = struct.field(pytree_node=False)  # rivals or networks that were tried, and got no weight
    rows: int = struct.field(pytree_node=False)  # at the last fit from scratch
