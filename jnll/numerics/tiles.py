"""Rows laid out for training: in batches, across devices, and in tiles that fit a core's cache."""

from math import ceil
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

AXIS = "rows"
TILE_SPEC = PartitionSpec(None, AXIS)


class Tiles(NamedTuple):
    """Arrays that start with the axes (batches, tiles, rows). Devices share out the tiles."""

    columns: tuple[Array, ...]
    present: Array  # 1 for a real row, 0 for the zeros that fill the last tiles


def row_mesh(devices: list) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def tile(columns: tuple[np.ndarray, ...], mesh: Mesh, tile_rows: int, batches: int = 1) -> Tiles:
    """Deal the rows out to the batches like cards, and split each batch evenly."""
    rows = len(columns[0])
    batch_rows = ceil(rows / batches)
    tiles = mesh.size * ceil(batch_rows / (mesh.size * tile_rows))
    tile_rows = ceil(batch_rows / tiles)

    def place(column: np.ndarray) -> Array:
        padded = np.zeros((batches * tiles * tile_rows, *column.shape[1:]), np.float32)
        padded[:rows] = column
        dealt = np.moveaxis(padded.reshape(tiles, tile_rows, batches, *column.shape[1:]), 2, 0)
        return jax.make_array_from_callback(dealt.shape, NamedSharding(mesh, TILE_SPEC), lambda index: dealt[index])

    return Tiles(tuple(place(column) for column in columns), place(np.ones(rows)))
