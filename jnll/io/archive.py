"""Files of named arrays and a JSON description, with a checksum, written atomically. Reading runs no code.

The layout is the line `jnll`, the SHA-256 of the rest in hexadecimal on a line, one line of JSON, and then
the arrays in the safetensors format.
"""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from jnll.errors import InputError
from jnll.io.files import read_bytes, write_atomically

MAGIC = b"jnll\n"
MOST_BYTES = 4 * 2**30


def write_archive(path: str | os.PathLike, description: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    contiguous = {name: np.asarray(array, order="C") for name, array in arrays.items()}
    text, tensors = json.dumps(description).encode() + b"\n", safetensors.numpy.save(contiguous)
    if len(text) + len(tensors) > MOST_BYTES - 100:
        raise InputError(f"{path} would pass the limit of {MOST_BYTES >> 30} GiB.")
    checksum = hashlib.sha256(text)
    checksum.update(tensors)  # which are not joined to the rest, since they may be gigabytes
    write_atomically(path, MAGIC, checksum.hexdigest().encode(), b"\n", text, tensors)


def read_archive(path: str | os.PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The description and arrays of a file of this kind, in a format version up to `newest`."""
    if read_bytes(Path(path), MOST_BYTES, first=len(MAGIC)) != MAGIC:
        raise InputError(f"{path} is not a jnll {kind} file.")
    checksum, _, body = read_bytes(Path(path), MOST_BYTES)[len(MAGIC) :].partition(b"\n")
    if hashlib.sha256(body).hexdigest().encode() != checksum:
        raise InputError(f"{path} is truncated or altered: its checksum does not match.")
    text, _, tensors = body.partition(b"\n")
    try:
        description = json.loads(text)
        found, version = description["kind"], int(description["version"])
        arrays = safetensors.numpy.load(tensors) if version <= newest else {}
    except Exception as error:  # safetensors checks each claimed size against the file, with errors of its own
        raise InputError(f"{path} is damaged: {error}") from None
    if found != kind:
        raise InputError(f"{path} is not a jnll {kind} file.")
    if version > newest:
        raise InputError(f"{path} has format version {version}, newer than this jnll's {newest}. Upgrade jnll.")
    return description, arrays
