"""Rows laid out for training: in batches, across devices, and in tiles that fit a core's cache."""

from math import ceil
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jnll.numerics.arrays import Array, xp

AXIS = "rows"
LANES = 8  # float32 numbers in a vector register: a tile of whole registers has no slow remainder
TILE_SPEC = PartitionSpec(None, AXIS)


class Tiles(NamedTuple):
    """Arrays that start with the axes (batches, tiles, rows). Devices share out the tiles."""

    columns: tuple[Array, ...]
    present: Array  # 1 for a real row, 0 for the zeros that fill the last tiles


def row_mesh(devices: list) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def tile(columns: tuple[Array, ...], mesh: Mesh | None, tile_rows: int, batches: int = 1) -> Tiles:
    """Deal the rows out to the batches like cards, and split each batch evenly. Without a mesh they may be traced."""
    rows = len(columns[0])
    devices = mesh.size if mesh else 1
    batch_rows = ceil(rows / batches)
    tiles = devices * ceil(batch_rows / (devices * tile_rows))
    tile_rows = LANES * ceil(batch_rows / tiles / LANES)

    def place(column: Array) -> Array:
        fillers = batches * tiles * tile_rows - rows
        padded = xp.pad(column.astype(np.float32), [(0, fillers)] + [(0, 0)] * (column.ndim - 1))
        dealt = xp.moveaxis(padded.reshape(tiles, tile_rows, batches, *column.shape[1:]), 2, 0)
        if mesh is None:
            return jax.numpy.asarray(dealt)
        return jax.make_array_from_callback(dealt.shape, NamedSharding(mesh, TILE_SPEC), lambda index: dealt[index])

    return Tiles(tuple(place(column) for column in columns), place(np.ones(rows)))
