"""Fields in the result files of solvers, through PyVista; and in the NumPy archives that a campaign keeps."""

import hashlib
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from jnll.data.fields.cells import TYPES, Cells
from jnll.data.fields.runs import Fields
from jnll.errors import InputError

ENDINGS = "vt[a-z]{1,4}|pvt.|pvd|frd|foam|msh|case|cas|cgns|e|exo|ex2|exii|xdmf|med|ply|npz"  # as a pattern

_SEEN: WeakValueDictionary[tuple, np.ndarray] = WeakValueDictionary()


class Unreadable(InputError):
    """A file is damaged or cut short, as a run that failed may leave it."""


def pyvista() -> Any:
    """The module, which is an extra."""
    try:
        import pyvista
    except ImportError:
        raise InputError("A mesh's file needs PyVista. Install jnll's extra: pip install \".[mesh]\".") from None
    return pyvista


def arrays_in(grid: Any) -> dict[str, np.ndarray]:
    """Its results by name, without the tags that a reader or a mesher adds. Those on nodes go before those on cells."""
    arrays = dict(grid.cell_data.items()) | dict(grid.point_data.items())
    return {
        name: np.asarray(array)
        for name, array in arrays.items()
        if array.dtype.kind == "f" and not name.startswith(("vtk", "gmsh:"))
    }


def grid_in(path: Path) -> Any:
    """The last step, as PyVista's unstructured grid. Its cells have one dimension, and types that jnll knows."""
    library = pyvista()
    if not path.exists():
        raise InputError("There is no such file.")
    try:
        with warnings.catch_warnings(action="ignore"), library.vtk_verbosity("off"), library.VtkErrorCatcher(True):
            grid = _last_step(path)
    except Exception as error:  # each reader has errors of its own
        raise Unreadable(f"It cannot be read as a mesh: {' '.join(str(error).split())[:200]}") from None
    if isinstance(grid, library.MultiBlock):
        grid = grid["internalMesh"] if "internalMesh" in grid.keys() else grid.combine()  # noqa: SIM118
    grid = grid.cast_to_unstructured_grid()
    if not grid.n_points:
        raise Unreadable("It holds no mesh.")
    dimensions = {kind: library.CellType(kind).dimension for kind in np.unique(grid.celltypes)}
    kinds = [kind for kind, dimension in dimensions.items() if dimension == max(dimensions.values())]
    if len(kinds) < len(dimensions):  # such as the edges that Gmsh writes beside the faces
        grid = grid.extract_cells_by_type(kinds)
    return grid if set(kinds) <= {1, 2, *TYPES} else grid.triangulate()


def mesh_of(grid: Any) -> tuple[np.ndarray, Cells | None]:
    """A grid's nodes, without a z that is 0 throughout, and any cells."""
    points = np.array(grid.points[:, : 3 if grid.points[:, 2].any() else 2], float)
    if not grid.n_cells or grid.celltypes[0] not in TYPES:
        return _shared(points), None
    counts = np.diff(grid.cell_offsets)
    nodes = np.full((len(counts), counts.max()), -1, np.int32)
    nodes[np.arange(counts.max()) < counts[:, None]] = grid.cell_connectivity
    return _shared(points), Cells(_shared(nodes), _shared(np.array(grid.celltypes)))


def archive_of(field: Fields) -> bytes:
    """One run, as a NumPy archive."""
    arrays: dict[str, Any] = {"values": field.values[0], "points": next(iter(field.points), None), "times": field.times}
    if field.cells:
        arrays["cells"], arrays["types"] = field.cells[0]
    np.savez(content := io.BytesIO(), **{key: own for key, own in arrays.items() if own is not None})
    return content.getvalue()


def from_archive(source: Path | io.BytesIO) -> Fields:
    """The inverse of `archive_of`. Without `types`, the cells' types go by their numbers of nodes."""
    try:
        with np.load(source) as archive:
            arrays = {key: _shared(archive[key]) for key in archive}
        cells = Cells(arrays["cells"], arrays["types"]) if "types" in arrays else arrays.get("cells")
        return Fields(arrays.get("points"), (arrays["values"],), cells, times=arrays.get("times"))
    except (OSError, EOFError, KeyError, TypeError, ValueError, zipfile.BadZipFile) as error:
        raise Unreadable(f"It is no NumPy archive of values, points and cells: {error}") from None


def _last_step(path: Path) -> Any:
    try:
        reader = pyvista().get_reader(path)
    except ValueError:  # such as for Gmsh's files, which go through meshio
        return pyvista().read(path)
    if len(getattr(reader, "time_values", ())):
        reader.set_active_time_value(reader.time_values[-1])
    if hasattr(reader, "cell_to_point_creation"):  # OpenFOAM's values lie on the cells
        reader.cell_to_point_creation = False
    return reader.read()


def _shared(array: np.ndarray) -> np.ndarray:
    """An equal array that is in use already, if there is one, so that a hundred files of one mesh hold it once."""
    array.flags.writeable = False
    return _SEEN.setdefault(
        (array.shape, array.dtype, hashlib.sha256(np.ascontiguousarray(array).data).digest()), array
    )
