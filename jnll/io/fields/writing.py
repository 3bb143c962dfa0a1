"""`write_fields`: predicted fields as files for ParaView."""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jnll.data.arrays import Numbers, listing
from jnll.data.fields.mesh import Mesh
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel, fields_of
from jnll.io.fields.mesh_files import grid_in, mesh_of, pyvista
from jnll.io.fields.point_tables import points_in
from jnll.io.fields.reading import is_mesh_file
from jnll.io.files import write_atomically
from jnll.io.tables.reading import load_table
from jnll.io.text_out import printable
from jnll.model.model import Model

__all__ = ["write_fields"]

WRITTEN = (".vtu", ".vtk")


def write_fields(
    model: Model, x: Numbers, path: str | os.PathLike, *, level: float = 0.9, mesh: str | os.PathLike | None = None
) -> list[Path]:
    """Write a model's fields with their intervals, for ParaView, and give the files' paths. It needs `jnll[mesh]`.

    A field `stress` gives the arrays `stress`, `stress lower` and `stress upper`. The design and any predicted numbers
    are the file's field data. Several designs or times each get a numbered file, which ParaView opens as a series.

    Args:
        x: one design `(n,)`, or `(rows, n)`.
        path: it ends in `.vtu` or `.vtk`.
        level: of the intervals.
        mesh: a file with the mesh or the points to predict on. By default that is the model's own, moved with the
            design; or the nearest run's, if each run has its own. `stress outside` then marks points beyond the part.

    >>> import jnll
    >>> x, nodes = jnll.design({"tilt": (1, 3)}, count=12), np.indices((5, 5)).reshape(2, -1).T / 4
    >>> model = jnll.fit(x, jnll.Fields(nodes, x * nodes[:, 0] + nodes[:, 1]))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [one.name for one in write_fields(model, [[1.5], [2.5]], f"{folder}/new.vtu")]
    ['new_1.vtu', 'new_2.vtu']
    """
    path, fields = Path(path), [one for one in fields_of(model) if one.sites.whole.points]
    if not fields:
        raise InputError(f"None of the model's outputs, {listing(model.targets)}, is a field with coordinates.")
    times = fields[0].sites.whole.times
    if any(not np.array_equal(one.sites.whole.times, times) for one in fields):  # type: ignore[arg-type]
        raise InputError("The fields differ in their times, so write one at a time. Pick it with --target.")
    designs, given = np.atleast_2d(model.points(x)), None if mesh is None else mesh_in(Path(mesh), fields[0])

    written = []
    for row, design in enumerate(designs):
        own = given or fields[0].mesh(design)
        arrays = {name: array for one in fields for name, array in predicted_on(one, design, given, own, level).items()}
        facts = dict(zip(model.names, design, strict=True))
        facts |= {one.targets[0]: one.predict(design) for one in model.fits if one.samples.y.ndim == 1}
        for step, time in enumerate([0.0] if times is None else times):
            numbers = [row + 1] * (len(designs) > 1) + [step + 1] * (times is not None)
            written.append(path.with_stem("_".join(map(str, [path.stem, *numbers]))))
            at_step = {name: array[step] for name, array in arrays.items()}
            write_mesh(written[-1], own, at_step, facts if times is None else facts | {"TimeValue": time})
    return written


def predicted_on(
    model: FieldModel, x: np.ndarray, given: Mesh | None, mesh: Mesh, level: float
) -> dict[str, np.ndarray]:
    """Named arrays `(times, places, components)` for one design, on a mesh that the user may have `given`."""
    fields, name, own = model.sites.whole, model.targets[0], model.mesh(x)
    steps = 1 if fields.times is None else len(fields.times)
    has_its_nodes = not (given or model.sites.is_remeshed) and own.lies_as(mesh, share=0.01 * model.sites.moves)
    at = None if has_its_nodes else fields.points_of(mesh)
    results = model.predict(x, at), *model.predict_interval(x, level, at)
    arrays = {
        f"{name} {end}".strip(): np.reshape(own, (steps, -1, fields.components))
        for end, own in zip(("", "lower", "upper"), results, strict=True)
    }
    if at is not None:
        arrays[f"{name} outside"] = model.outside(x, at).reshape(steps, -1, 1).astype(np.uint8)
    return arrays


def mesh_in(path: Path, model: FieldModel) -> Mesh:
    """From a mesh's file, or a table of points. A plane gets its z of 0 back if the field needs one."""
    try:
        nodes, cells = mesh_of(grid_in(path)) if is_mesh_file(path) else (points_in(load_table(path)), None)
        return Mesh(
            np.pad(nodes, ((0, 0), (0, 3 - nodes.shape[1]))) if "z" in model.sites.whole.letters else nodes, cells
        )
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def write_mesh(path: Path, mesh: Mesh, arrays: Mapping[str, np.ndarray], facts: Mapping[str, float]) -> None:
    """One file. Each array is `(nodes, components)` or `(cells, components)`."""
    library = pyvista()
    if path.suffix.lower() not in WRITTEN or mesh.nodes.shape[1] > 3:
        raise InputError(f"A mesh of up to three dimensions is written as {' or '.join(WRITTEN)}, not as {path.name}.")
    points = np.pad(mesh.nodes, ((0, 0), (0, 3 - mesh.nodes.shape[1])))
    if mesh.cells is None:
        grid = library.PolyData(points).cast_to_unstructured_grid()
    else:
        with_counts = np.column_stack([np.sum(mesh.cells.nodes >= 0, axis=1), mesh.cells.nodes])
        grid = library.UnstructuredGrid(with_counts[with_counts >= 0], mesh.cells.types.copy(), points)
    for name, array in arrays.items():
        is_on_cells = len(array) != len(points)
        (grid.cell_data if is_on_cells else grid.point_data)[printable(name)] = array
    for name, value in facts.items():
        grid.field_data[printable(name)] = [float(value)]
    with tempfile.TemporaryDirectory() as folder:
        grid.save(draft := Path(folder, "draft").with_suffix(path.suffix.lower()))
        write_atomically(path, draft.read_bytes())
