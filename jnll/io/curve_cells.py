"""Curves and fields in a campaign's table. A cell names a file in a folder beside the table.

A curve's file is a table of two columns, and a field's a NumPy archive.
"""

import hashlib
import io
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from jnll.data.arrays import listing
from jnll.data.curves import Curves
from jnll.data.fields.runs import Fields
from jnll.errors import InputError
from jnll.io.fields.mesh_files import archive_of, from_archive
from jnll.io.files import naming, read_bytes, write_atomically
from jnll.io.tables.curve_files import axis_and_others
from jnll.io.tables.curves import checked_curve, curve_in, one_column
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.tables.reading import load_table
from jnll.io.text_out import write_csv

_OWN_FILE = re.compile(r".*-curves/\w+\.csv|.*-fields/\w+\.npz")


class CurveText(str):
    """The content of such a file, which stands in the cell until it is stored."""

    folder, ending, encoding = "curves", ".csv", "utf-8"

    @classmethod
    def of(cls, curve: Curves, axis: str, name: str) -> "CurveText":
        stream = io.StringIO()
        write_csv(stream, [axis, name], np.column_stack([curve.axis, curve.values]))
        return cls(stream.getvalue())


class FieldText(CurveText):
    """Likewise for a field, with a character for each byte."""

    folder, ending, encoding = "fields", ".npz", "latin-1"

    @classmethod
    def of_field(cls, field: Fields) -> "FieldText":
        if len(field) > 1:
            raise InputError("a run must give one field")
        return cls(archive_of(field).decode(cls.encoding))


def stored(cell: str, table: Path) -> str:
    """The cell as the table's file has it. A curve's file is named after its content, so none is ever overwritten."""
    if not isinstance(cell, CurveText):
        return cell
    content = cell.encode(cell.encoding)
    name = f"{table.stem}-{cell.folder}/{hashlib.sha256(content).hexdigest()[:16]}{cell.ending}"
    try:
        (table.parent / name).parent.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot write {name}: {error.strerror}.") from None
    write_atomically(table.parent / name, content)
    return name


def is_curve(cell: str) -> bool:
    return isinstance(cell, CurveText) or bool(_OWN_FILE.fullmatch(cell))


def is_field(cell: str) -> bool:
    return isinstance(cell, FieldText) or (is_curve(cell) and cell.endswith(FieldText.ending))


def inlined(cell: str, home: Path) -> str:
    """With the content of any curve that it names."""
    is_named = is_curve(cell) and not isinstance(cell, CurveText)
    kind = FieldText if is_field(cell) else CurveText
    return kind(read_bytes(home / cell, MOST_BYTES).decode(kind.encoding)) if is_named else cell


def curve_of(cell: str, home: Path) -> Any:
    """The `Curves` or the `Fields` of one run, or None."""
    if not is_curve(cell):
        return None
    text = inlined(cell, home)
    return from_archive(io.BytesIO(text.encode(text.encoding))) if isinstance(text, FieldText) else _parsed(text)


def read_curve(path: str, column: str | None) -> Curves:
    """The curve in a user's table: that column, or else the only one beside the axis."""
    with naming(path):
        table = load_table(Path(path))
        along, others, _ = axis_and_others(table, column or "")
        if not others:
            raise InputError(f"There are no numbers beside {table.labels[along]}.")
        if column is None and len(others) > 1:
            raise InputError(f"Which of {listing(table.labels)} is the curve? Write curve({path!r}, 'COLUMN').")
        causes: list[str] = []
        curve = checked_curve(table, along, one_column(table, column, "curve") if column else others[0], causes.append)
        if curve is None:
            raise InputError(causes[0] if causes else "A curve needs two places or more.")
        return curve


def in_brief(cell: str) -> str:
    if isinstance(cell, FieldText):
        (values,) = curve_of(cell, Path()).values
        return f"a field of {values.size:,} values from {np.nanmin(values):.6g} to {np.nanmax(values):.6g}"
    if not isinstance(cell, CurveText) or (curve := _parsed(cell)) is None:
        return cell
    places, values = (f"{np.min(one):.6g} to {np.max(one):.6g}" for one in (curve.axis, curve.values))
    return f"a curve of {len(curve.axis)} places from {places}, with values from {values}"


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Curves | None:
    return curve_in(load_table(io.StringIO(text), delimiter=",", decimal=".", header=True), 0, 1)
