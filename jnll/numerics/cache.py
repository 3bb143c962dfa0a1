"""A folder where results that take seconds to make, such as compiled programs, outlast the process.

An entry is found by a description of what it was made from, so it is never out of date. None holds any of the runs.
Without a folder that can be written, jnll is only slower.
"""

import hashlib
import io
import os
import pickle
import platform
import secrets
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar

import jax
import jaxlib
import numpy as np

from jnll.numerics.cache_folder import CACHE_BYTES, is_private, trim, user_cache

Value = TypeVar("Value")

OWN_PACKAGES = {"jnll", "jax", "jaxlib", "flax", "numpy", "builtins"}  # whose code the fingerprint covers
SUFFIX = ".jnll-program"


def kept(
    description: object,
    make: Callable[[], Value],
    packed: Callable[[Value], object] = lambda value: value,
    unpacked: Callable[[Any], Value] = lambda value: value,
) -> Value:
    """`make()`, or what it gave in an earlier process for the same description. Both of those must pickle."""
    path = _path_for(description)
    if path is None or not is_private(path.parent):
        return make()
    with suppress(Exception):  # it is missing or damaged, and is made anew
        name, content = pickle.loads(zlib.decompress(path.read_bytes()))
        if name == path.name:  # and not another entry that was moved here
            return unpacked(content)
    value = make()
    with suppress(Exception):  # such as for a full disk, or a program that calls back into Python
        _write(path, zlib.compress(pickle.dumps((path.name, packed(value))), level=1))
        trim(path.parent, CACHE_BYTES, f"*{SUFFIX}")
    return value


def _write(path: Path, content: bytes) -> None:
    """All of it or nothing, since another process may be reading."""
    draft = path.with_stem(secrets.token_hex(8))
    try:
        draft.touch(mode=0o600)
        draft.write_bytes(content)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _path_for(description: object) -> Path | None:
    """None if the user has turned JAX's own cache off, or if the description holds any code of theirs."""
    settings = dict(jax.config.values)
    folder = settings["jax_compilation_cache_dir"]
    if not settings["jax_enable_compilation_cache"]:
        return None
    of_programs = sorted((name, str(value)) for name, value in settings.items() if "cache" not in name)
    text = io.BytesIO()
    try:
        _OwnCodePickler(text).dump((_FINGERPRINT, os.environ.get("XLA_FLAGS"), of_programs, description))
    except (pickle.PicklingError, AttributeError, TypeError):
        return None
    name = hashlib.sha256(text.getvalue()).hexdigest() + SUFFIX
    return (Path(folder) if folder and "://" not in folder else user_cache()) / name


class _OwnCodePickler(pickle.Pickler):
    """A function pickles as its name, which says nothing of its code unless the fingerprint covers that."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.fast = True  # so that equal descriptions give equal bytes, whichever of their parts are shared

    def reducer_override(self, part: object) -> Any:
        if isinstance(part, type | FunctionType) and part.__module__.partition(".")[0] not in OWN_PACKAGES:
            raise pickle.PicklingError
        return NotImplemented


def _fingerprint() -> tuple:
    """Of the code and the machine. Installing or removing any package changes the folder that holds JAX."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    stats = [path.stat() for path in (*sources, Path(jax.__file__).parents[1])]
    machine = platform.node(), np.show_config("dicts").get("SIMD Extensions")
    return [(stat.st_size, stat.st_mtime_ns) for stat in stats], jaxlib.__version__, sys.version, machine


_FINGERPRINT = _fingerprint()
