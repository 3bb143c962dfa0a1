"""Curves in a campaign's table. A cell names a file of two columns, in a folder beside the table."""

import hashlib
import io
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from jnll.data.curves import Curves
from jnll.errors import InputError
from jnll.io.files import read_bytes, write_atomically
from jnll.io.tables.curves import curve_in
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.tables.reading import load_table
from jnll.io.text_out import write_csv

_OWN_FILE = re.compile(r".*-curves/\w+\.csv")


class CurveText(str):
    """The content of such a file, which stands in the cell until it is stored."""

    @classmethod
    def of(cls, curve: Curves, axis: str, name: str) -> "CurveText":
        stream = io.StringIO()
        write_csv(stream, [axis, name], np.column_stack([curve.axis, curve.values]))
        return cls(stream.getvalue())


def stored(cell: str, table: Path) -> str:
    """The cell as the table's file has it. A curve's file is named after its content, so none is ever overwritten."""
    if not isinstance(cell, CurveText):
        return cell
    name = f"{table.stem}-curves/{hashlib.sha256(cell.encode()).hexdigest()[:16]}.csv"
    try:
        (table.parent / name).parent.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror}.") from None
    write_atomically(table.parent / name, cell.encode())
    return name


def is_curve(cell: str) -> bool:
    return isinstance(cell, CurveText) or bool(_OWN_FILE.fullmatch(cell))


def inlined(cell: str, home: Path) -> str:
    """With the content of any curve that it names."""
    is_named = is_curve(cell) and not isinstance(cell, CurveText)
    return CurveText(read_bytes(home / cell, MOST_BYTES).decode()) if is_named else cell


def curve_of(cell: str, home: Path) -> Curves | None:
    return _parsed(inlined(cell, home)) if is_curve(cell) else None


def in_brief(cell: str) -> str:
    if not isinstance(cell, CurveText) or (curve := _parsed(cell)) is None:
        return cell
    places, values = (f"{np.min(one):.6g} to {np.max(one):.6g}" for one in (curve.axis, curve.values))
    return f"a curve of {len(curve.axis)} places from {places}, with values from {values}"


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Curves | None:
    return curve_in(load_table(io.StringIO(text), delimiter=",", decimal=".", header=True), 0, 1)
