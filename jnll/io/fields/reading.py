"""`read_fields`: a field from each run's file."""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from jnll.data.arrays import listing
from jnll.data.fields.runs import Fields, in_another_unit, stacked_fields
from jnll.data.names import unit_of
from jnll.errors import InputError
from jnll.io.fields.mesh_files import ENDINGS, arrays_in, from_archive, grid_in, mesh_of
from jnll.io.fields.point_tables import coordinate_columns, field_in, value_columns
from jnll.io.tables.column_names import bare
from jnll.io.tables.table import Table
from jnll.progress import progress_bar

__all__ = ["read_fields"]

Traits = set[str]  # what must be alike in all runs' files, in words: the arrays with their units, and the cells


def read_fields(paths: Iterable[str | os.PathLike] | str | os.PathLike, array: str | None = None) -> Fields:
    """A field from each file, in their order. Of several time steps in a file, the last counts.

    Args:
        paths: tables with the columns `x, y, z, value`; or result files such as `.vtu`, `.frd`, `.foam` and `.msh`,
            which need the extra `jnll[mesh]`. A file with another array, unit or type of cell than the rest is named.
        array: the name of the array or the column, if a file has several.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = (path := pathlib.Path(folder, "run1.csv")).write_text("x,y,T\\n0,0,20\\n1,0,25\\n0,1,30\\n")
    ...     read_fields([path])
    Fields(1 run, 3 nodes)
    """
    from jnll.io.tables.reading import load_table  # which reads fields too

    files = [Path(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not files:
        raise InputError("There are no files to read.")
    runs, traits = {}, {}
    with progress_bar(len(files), "file", wanted=True, title="Reading") as bar:
        for path in dict.fromkeys(files):
            try:
                found, traits[str(path)] = fields_in(path if is_mesh_file(path) else load_table(path), array)
            except InputError as error:
                raise InputError(f"In {path}: {error}") from None
            (runs[str(path)],) = found.values()
            bar.update()
    require_alike(traits, runs)
    return stacked_fields([runs[str(path)] for path in files])


def is_mesh_file(path: str | Path) -> bool:
    return bool(re.fullmatch(rf"\.({ENDINGS})", Path(path).suffix, re.IGNORECASE))


def fields_in(
    source: Path | Table, name: str | None, is_wanted: Callable[[str], bool] | None = None
) -> tuple[dict[str, Fields], Traits]:
    """One run's fields, from a mesh's file or a table of points, by their names there; and the file's traits.

    They are the array of this name. For a table of runs, which gives `is_wanted`, they may be others instead.
    """
    if isinstance(source, Table):
        columns = value_columns(source)
        found = {key: field_in(source, columns[key]) for key in _chosen(list(columns), name, is_wanted)}
        units = {key: source.unit(columns[key][0]) for key in found}
        lengths = listing(sorted({source.unit(j) for j in coordinate_columns(source).values()}))
        traits = {f"coordinates in {lengths or 'no unit'}"}
    elif source.suffix == ".npz":
        found, units, traits = {name or "values": from_archive(source)}, {}, set()
    else:
        arrays = arrays_in(grid := grid_in(source))
        points, cells = mesh_of(grid)
        found = {key: Fields(points, (arrays[key],), cells) for key in _chosen(list(arrays), name, is_wanted)}
        units, traits = {key: unit_of(key) for key in found}, cells.names if cells else {"no cells"}
    for key, field in found.items():
        unit = f" in {units[key]}" if units.get(key) else ""
        components = f" with {field.components} components" * (field.components > 1)
        place = "cells" if field.meshes[0].is_on_cells else "nodes"
        traits.add(f"{bare(key)}{unit}{components} on {place} in {field.dims} dimensions")
    return found, traits


def require_alike(traits: Mapping[str, Traits], runs: Mapping[str, Fields]) -> None:
    """Name a file that differs from most. Both arguments go by the files' paths."""
    kinds = list(traits.values())
    usual = max(kinds, key=kinds.count, default=set())
    for path, own in traits.items():
        if not (own <= usual or own >= usual):  # a mesher may put a few triangles among its quadrilaterals
            raise InputError(
                f"{path} has {listing(sorted(own - usual))}, where most files have {listing(sorted(usual - own))}. "
                "Give every run's file the same arrays, units and type of cell."
            )
    if (row := in_another_unit([field.meshes[0].nodes for field in runs.values()])) is not None:
        raise InputError(f"The mesh in {list(runs)[row]} is far larger or smaller than the others. Check its unit.")


def _chosen(names: list[str], name: str | None, is_wanted: Callable[[str], bool] | None) -> list[str]:
    """The array of this name. A table's column may have any name, so it takes a file's only array, or the wanted."""
    if named := [one for one in names if one == name] or [one for one in names if bare(one) == bare(name or "")]:
        return named[:1]
    if len(names) == 1 and (name is None or is_wanted):
        return names
    wanted = [one for one in names if is_wanted and is_wanted(one)]
    if wanted and len(wanted) < len(names):
        return wanted
    cause = "Name the array to take" if name is None else f"There is no array {name}"
    raise InputError(
        f"{cause}{'. Name the array with --target' * bool(is_wanted)}. There are {listing(names, 20) or 'none'}."
    )
