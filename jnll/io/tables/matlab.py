"""MATLAB's and Octave's .mat files: matrices, or a struct of columns."""

import io
import math
import re
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jnll.errors import InputError
from jnll.io.tables.array_table import array_table
from jnll.io.tables.limits import require_within_limits
from jnll.io.tables.table import Table

RESAVE = "Save it with save('runs.mat', '-v7')"
HEADER_BYTES, COMPRESSED = 128, 15  # of a level 5 file, and the type of its packed elements
MATLAB_START = re.compile(  # the last choice is Octave's text form
    rb"MATLAB (5\.0|7\.3)|Octave-1-|\x89HDF|(# Created by Octave[^\n]*\n)?# name: [^\n]*\n# type: "
)


def matlab_table(content: bytes) -> Table:
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise InputError(f"This is a MATLAB v7.3 or other HDF5 file, which jnll does not read. {RESAVE}, or as CSV.")
    if content.startswith(b"Octave-1-"):
        raise InputError(f"This is Octave's own binary form, which jnll does not read. {RESAVE}.")
    variables = list(_binary(content) if content.startswith(b"MATLAB") else _octave_text(content))
    names = [str(text).strip() for name, value in variables if name == "names" for text in np.ravel(value)]
    arrays: dict[str, np.ndarray] = {}
    for name, value in variables:
        if value.dtype.kind in "fiu" and value.size > 1:
            if name in arrays:
                raise InputError(f"The file has two arrays named {name}. Save only one set of runs.")
            arrays[name] = value.ravel() if value.size == max(value.shape) else value  # a vector may lie either way
    if not arrays:
        raise InputError(
            "The file holds no matrix or struct of columns. Write a MATLAB table with writetable, "
            "or save table2struct(runs, 'ToScalar', true)."
        )
    return array_table(arrays, names)


def _binary(content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    import scipy.io

    _require_small_when_unpacked(content)
    for _, shape, _ in scipy.io.whosmat(io.BytesIO(content)):
        require_within_limits(rows=max(shape), unpacked_bytes=8 * math.prod(shape))
    for name, value in scipy.io.loadmat(io.BytesIO(content)).items():
        if not name.startswith("__") and type(value) is np.ndarray:
            fields = {field: value[field] for field in value.dtype.names} if value.dtype.names else {name: value}
            yield from ((field, _without_cells(part)) for field, part in fields.items())


def _without_cells(value: Any) -> np.ndarray:
    """What a cell holds, or a row for each of several."""
    if value.dtype != object:
        return value
    parts = [np.asarray(part) for part in value.ravel()]
    if len(parts) == 1:
        return _without_cells(parts[0])
    rows = [part.ravel() if part.size else np.full(max(other.size for other in parts), np.nan) for part in parts]
    return np.array(rows) if len({row.size for row in rows}) == 1 else np.empty(0)


def _require_small_when_unpacked(content: bytes) -> None:
    order, place, total = "<" if content[126:HEADER_BYTES] == b"IM" else ">", HEADER_BYTES, 0
    while place + 8 <= len(content):
        kind, size = struct.unpack_from(order + "II", content, place)
        packed, stream = content[place + 8 : place + 8 + size] if kind == COMPRESSED else b"", zlib.decompressobj()
        while packed and not stream.eof:
            total += len(stream.decompress(packed, 2**24))
            require_within_limits(unpacked_bytes=total)
            packed = stream.unconsumed_tail
        place += 8 + size


def _octave_text(content: bytes) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable or field starts at `# name:`. The elements of a cell follow it, under a name of their own."""
    found: list[tuple[str, list[np.ndarray]]] = []
    for block in re.split(r"(?m)^# name: ", content.decode("utf-8", "replace"))[1:]:
        name, value = block.partition("\n")[0].strip(), _octave_value(block)
        if name == "<cell-element>" and found:
            found[-1][1].append(value)
        else:
            found.append((name, [value]))
    for name, (value, *elements) in found:
        yield name, _without_cells(np.fromiter(elements, object)) if elements else value


def _octave_value(block: str) -> np.ndarray:
    facts = dict(re.findall(r"(?m)^# (\w+): (.*?)\r?$", block))
    kind, body = facts["type"].removeprefix("global "), re.sub(r"(?m)^#.*\n", "", block.partition("\n")[2])
    if kind.endswith("string"):
        return np.array(body.strip().splitlines())
    if not re.fullmatch(r"((float|u?int\d+) )?(scalar|matrix)|(double_)?range", kind):
        return np.empty(0)
    rows, columns = int(facts.get("rows", 1)), int(facts.get("columns", 1))
    require_within_limits(rows, unpacked_bytes=8 * rows * columns)
    numbers = np.array(body.replace("NA", "nan").split(), float)
    if kind.endswith("range"):
        start, end, step = numbers
        require_within_limits(rows=(count := math.floor((end - start) / step + 1e-9) + 1))
        return start + step * np.arange(count)
    if "ndims" in facts:  # its shape comes first, and then one column after another
        axes = int(facts["ndims"])
        return numbers[axes:].reshape(numbers[:axes].astype(int), order="F")
    return numbers.reshape(rows, columns)
