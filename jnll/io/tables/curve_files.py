"""Curves and fields in files of their own: one for each run, or a measurement."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

from jnll.data.arrays import listing
from jnll.data.curves import Curves
from jnll.data.fields.runs import Fields
from jnll.data.names import fold, without_unit
from jnll.errors import InputError
from jnll.io.fields.mesh_files import ENDINGS, Unreadable
from jnll.io.fields.point_tables import is_point_table
from jnll.io.fields.reading import Traits, fields_in, is_mesh_file, require_alike
from jnll.io.tables.column_names import bare
from jnll.io.tables.curves import Failed, Found, by_label, checked_curve, gradient_column, one_column, with_stand_ins
from jnll.io.tables.numbers import is_missing
from jnll.io.tables.table import Table
from jnll.io.tables.usable import is_index
from jnll.progress import progress_bar

_FILE = re.compile(rf"[^\0\n]{{1,200}}\.(csv|txt|dat|tsv|out|xy|{ENDINGS})", re.IGNORECASE)
_GENERIC = re.compile(r"file|path", re.IGNORECASE)  # the name of a column that says nothing of its curves


class _RunFile(NamedTuple):
    path: str
    curves: Mapping[str, Curves | Fields | None]
    headings: dict[tuple[bool, str, str], str]  # of the columns in use: is it the axis, name, unit -> as written
    spare: list[str]
    traits: Traits | None = None  # of a file of fields


def from_files(
    table: Table,
    home: Path,
    axis: Any,
    is_wanted: Callable[[str], bool],
    load: Callable[[Path], Table],
    failed: Failed,
    lacks_target: bool,
) -> tuple[Table, Found]:
    """From the columns that name a file for each run. `lacks_target` says that the table lacks some output."""
    found: Found = {}
    columns, spare = [], []
    for j, name in enumerate(table.labels):
        if not ((lacks_target or is_wanted(name)) and (paths := _paths(table, j, home))):
            continue
        files = {}
        with progress_bar(len(paths), "file", wanted=True, title="Reading") as bar:
            for row, path in paths.items():
                files[row] = _run_file(home, path, name, axis, is_wanted, load, failed)
                bar.update()
        _require_alike([file for file in files.values() if file.headings])
        of_fields = [file for file in files.values() if file.traits]
        firsts = {file.path: cast(Fields, next(iter(file.curves.values()))) for file in of_fields}
        require_alike({file.path: file.traits or set() for file in of_fields}, firsts)
        columns.append(j)
        for row, file in files.items():
            spare += file.spare
            for own, curve in file.curves.items():
                if is_wanted(own):
                    found.setdefault(own, [None] * len(table.lines))[row] = curve
                else:
                    spare.append(own)
    return with_stand_ins(table, columns, found, list(dict.fromkeys(spare)))


def axis_and_others(file: Table, name: str, axis: Any = None) -> tuple[int, list[int], list[int]]:
    """The column of the axis, the other columns of numbers, and those among them that have the curve's name.

    By default the axis is the first column that is neither the curve nor an index.
    """
    own = [j for j, label in enumerate(file.labels) if bare(label) == bare(name)]
    has_numbers = ~np.isnan(file.values).all(axis=0)
    columns = [j for j in range(file.width) if j in own or has_numbers[j] or file.is_text_column(j)]
    if len(without_index := [j for j in columns if not is_index(file, j)]) > 1:
        columns = without_index
    along = next((j for j in columns if j not in own), 0) if axis is None else one_column(file, axis, "--axis")
    others = [j for j in columns if j != along and (j in own or not file.is_text_column(j))]
    return along, others, [j for j in own if j != along]


def _paths(table: Table, column: int, home: Path) -> dict[int, str]:
    """The path in each row, if most of the column's cells name files. Windows' backslashes count as slashes."""
    cells = table.typed(column) if table.is_text_column(column) else []
    paths = {row: cell.replace("\\", "/") for row, cell in enumerate(cells) if not is_missing(cell)}
    named = list(filter(_FILE.fullmatch, paths.values()))
    return paths if 2 * len(named) > len(paths) and any((home / path).is_file() for path in named) else {}


def _run_file(
    home: Path,
    path: str,
    name: str,
    axis: Any,
    is_wanted: Callable[[str], bool],
    load: Callable[[Path], Table],
    failed: Failed,
) -> _RunFile:
    """A file that is empty or damaged is a failed run. One that is missing or ambiguous is an error."""
    try:
        file = home / path if is_mesh_file(path) else load(home / path)
    except InputError as error:
        if _FILE.fullmatch(path) and not (home / path).is_file():
            raise
        failed(f"In {path}: {error}")
        return _RunFile(path, {}, {}, [])
    if isinstance(file, Path) or (axis is None and is_point_table(file)):
        return _field_file(file, path, name, is_wanted, failed)
    causes: list[str] = []
    try:
        along, columns = _curve_columns(file, name, axis)
        curves = {label: checked_curve(file, along, j, causes.append) for label, j in columns.items()}
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    if not curves:
        causes.append(file.failures(range(file.width))[1] or "There is only one column.")
    if causes:
        failed(f"In {path}: {causes[0]}")
    used = [along, *columns.values()]
    headings = dict(_heading(file, j, j == along) for j in used) if file.names else {}
    return _RunFile(path, curves, headings, [label for j, label in enumerate(file.labels) if j not in used])


def _field_file(file: Path | Table, path: str, name: str, is_wanted: Callable[[str], bool], failed: Failed) -> _RunFile:
    """A file's one field takes the name of its column, unless only its own name is wanted."""
    try:
        fields, traits = fields_in(file, name, is_wanted)
    except Unreadable as error:
        failed(f"In {path}: {error}")
        return _RunFile(path, {}, {}, [])
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    if len(fields) == 1 and is_wanted(name) and not _GENERIC.search(name):
        fields = dict(zip([name], fields.values(), strict=True))
    return _RunFile(path, fields, {}, [], traits)


def _curve_columns(file: Table, name: str, axis: Any) -> tuple[int, dict[str, int]]:
    """The axis, and the column of that name or the only other one, with its derivatives; or else all the others."""
    along, others, own = axis_and_others(file, name, axis)
    if file.names is None and len(others) > 1:
        if axis is None:
            raise InputError("No line names the columns. Give --axis, and each column after that one is a curve.")
        others = [j for j in others if j > along]
    columns = by_label(file, others)
    if len(own) == 1 or (len(others) == 1 and (file.names is None or not _GENERIC.search(name))):
        slopes = {label: j for label, j in columns.items() if label.startswith(gradient_column(name, ""))}
        columns = {name: (own or others)[0], **slopes}
    return along, columns


def _heading(file: Table, column: int, is_axis: bool) -> tuple[tuple[bool, str, str], str]:
    """A column's heading as it is compared, without digits, which may number the run; and as it is shown."""
    name, unit = without_unit(file.labels[column]), file.unit(column)
    return (is_axis, re.sub(r"\d", "", fold(name)), unit), f"{name} [{unit}]" if unit else name


def _require_alike(files: list[_RunFile]) -> None:
    """Each file has the columns of the fullest, in the same units, though it may lack some."""
    files = sorted(files, key=lambda file: -len(file.headings))
    for file in files:
        if not file.headings.keys() <= files[0].headings.keys():
            own, usual = (listing(list(one.headings.values())) for one in (file, files[0]))
            raise InputError(
                f"{file.path} has the columns {own}, but {files[0].path} has {usual}. "
                "Give every run's file the same names and units."
            )
