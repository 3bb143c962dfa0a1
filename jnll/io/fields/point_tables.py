"""Fields in plain tables, with a row for each point: `x, y, z, value`."""

import re

import numpy as np

from jnll.data.fields.runs import Fields
from jnll.data.names import fold, without_unit
from jnll.errors import InputError
from jnll.io.fields.mesh_files import Unreadable
from jnll.io.tables.table import Table
from jnll.io.tables.usable import is_index

_COORDINATE = re.compile(r"([xyzt])(?:[-_ ]?coord(?:inate)?|ime)?|points[:_]([012])")
_COMPONENT = re.compile(r":\d$")  # as ParaView names the columns of a vector
_NODE = re.compile(r"(node|point|cell)[-_ ]?(id|number|label)?|id")


def coordinate_columns(table: Table) -> dict[str, int]:
    """The columns of x, y, and any z and t, by those letters. Without both x and y, there are none."""
    matches = {j: _COORDINATE.fullmatch(fold(without_unit(label))) for j, label in enumerate(table.labels)}
    found: dict[str, int] = {}
    for j, match in matches.items():
        if match and without_unit(table.labels[j]).strip() != "T":  # which is a temperature
            found.setdefault(match[1] or "xyz"[int(match[2])], j)
    if not {"x", "y"} <= found.keys():
        return {}
    if len(found) + sum(_is_label(table, j) for j in range(table.width)) == table.width:
        found.pop("t", None)  # no other column is left to hold the values
    return {letter: found[letter] for letter in "xyzt" if letter in found}


def value_columns(table: Table) -> dict[str, list[int]]:
    """By each field's name, the columns of its components."""
    taken, found = coordinate_columns(table).values(), dict[str, list[int]]()
    for j, label in enumerate(table.labels):
        if j not in taken and not _is_label(table, j):
            found.setdefault(_COMPONENT.sub("", label), []).append(j)
    return found


def is_point_table(table: Table) -> bool:
    """Whether it has coordinates and values. If x only rises, it is the axis of curves, of which y is one."""
    columns = coordinate_columns(table)
    return bool(columns and value_columns(table) and not np.all(np.diff(table.values[:, columns["x"]]) > 0))


def points_in(table: Table) -> np.ndarray:
    """`(rows, dims)` in space, without a z that is 0 throughout."""
    columns = coordinate_columns(table)
    if not columns:
        raise InputError("A table of points needs the columns x and y, and may have z and t.")
    if cause := table.failures(list(columns.values()))[1]:
        raise Unreadable(cause)
    has_z = "z" in columns and table.values[:, columns["z"]].any()
    return table.values[:, [columns[letter] for letter in "xyz"[: 2 + has_z]]]


def field_in(table: Table, columns: list[int]) -> Fields:
    """One run's field. An empty cell is a masked value."""
    if cause := table.failures([], columns)[1]:
        raise Unreadable(cause)
    points, values = points_in(table), table.values[:, columns if len(columns) > 1 else columns[0]]
    of_times = coordinate_columns(table).get("t")
    if of_times is None or not np.ptp(table.values[:, of_times]):
        return Fields(points, [values])

    times, counts = np.unique(table.values[:, of_times], return_counts=True)
    by_time = np.split(np.argsort(table.values[:, of_times], stable=True), np.cumsum(counts)[:-1])
    for time, rows in zip(times, by_time, strict=True):
        if not np.array_equal(points[rows], points[by_time[0]]):
            raise InputError(f"Every time needs the same points in the same order, but {time:g} has others.")
    return Fields(points[by_time[0]], [values[np.array(by_time)]], times=times)


def _is_label(table: Table, column: int) -> bool:
    """Whether a column only numbers the points, or holds remarks."""
    return is_index(table, column) or table.is_text_column(column) or bool(_NODE.fullmatch(fold(table.labels[column])))
