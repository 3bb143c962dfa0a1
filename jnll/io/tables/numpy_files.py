"""npy and npz files. Nothing is unpickled, and sizes are checked before an array is read."""

import io
import math
import zipfile
from typing import IO

import numpy as np

from jnll.errors import InputError
from jnll.io.tables.array_table import array_table
from jnll.io.tables.limits import require_within_limits
from jnll.io.tables.table import Table


def npy_table(content: bytes) -> Table:
    _checked_cells(io.BytesIO(content), "The array", 0)
    array = np.lib.format.read_array(io.BytesIO(content), allow_pickle=False)
    return array_table({name: array[name] for name in array.dtype.names} if array.dtype.names else {"array": array})


def npz_table(archive: zipfile.ZipFile) -> Table:
    members = {name.removesuffix(".npy"): name for name in archive.namelist() if name.endswith(".npy")}
    if not members:
        raise InputError("This zip archive is neither xlsx nor npz. Unpack the table first.")
    cells = 0
    for key, name in members.items():
        cells = _checked_cells(archive.open(name), key, cells)
    arrays = {key: np.lib.format.read_array(archive.open(name), allow_pickle=False) for key, name in members.items()}
    names = arrays.pop("names", np.array([])).ravel().astype(str).tolist()
    return array_table(arrays, names)


def _checked_cells(file: IO[bytes], name: str, cells_before: int) -> int:
    major, _ = np.lib.format.read_magic(file)
    shape, _, dtype = getattr(np.lib.format, f"read_array_header_{min(major, 2)}_0")(file)
    if dtype.hasobject:
        raise InputError(
            f"{name} is an object array, which cannot be read without running code from the file. "
            "Save it with .astype(str) if it holds names, or .astype(float) if numbers."
        )
    cells = cells_before + math.prod(shape)
    require_within_limits((*shape, 1)[0], math.prod(shape[1:]), cells * max(dtype.itemsize, 8))
    return cells
