"""What the commands write of a field: files for ParaView, or a table with a row for each point."""

from pathlib import Path
from typing import Any

import numpy as np

import jnll
from jnll.cli.output import emit_table, say
from jnll.data.arrays import listing
from jnll.data.fields.mesh import Mesh
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel, fields_of
from jnll.io.fields.writing import mesh_in, predicted_on, write_mesh
from jnll.model.model import Model
from jnll.studies.domain import strays_reported


def emit_fields(
    model: Model, x: np.ndarray, output: Path | None, mesh: Path | None, level: float, is_for_paraview: bool
) -> None:
    """The fields of the designs `(rows, n)`, with their intervals."""
    with strays_reported(model, x):
        if output is not None and is_for_paraview:
            return say(f"Wrote {listing(jnll.write_fields(model, x, output, level=level, mesh=mesh), 4)}")
        field, tables = _only_field(model), []
        given = mesh_in(mesh, field) if mesh else None
        for number, design in enumerate(x, 1):
            own = given or field.mesh(design)
            points = field.sites.whole.points_of(own) if field.sites.whole.points else own.points.astype(int)
            arrays = predicted_on(field, design, given, own, level)
            results = {name: array.reshape(len(points), -1) for name, array in arrays.items()}
            tables.append(np.column_stack([np.full(len(points), number), points, *results.values()]))
    names = [name + f":{k}" * (own.shape[1] > 1) for name, own in results.items() for k in range(own.shape[1])]
    emit_table(["design", *(field.sites.whole.letters or ["place"]), *names], np.vstack(tables), output, integers=[0])


def emit_indices(model: Model, inputs: "jnll.Uncertain | None", output: Path, **settings: Any) -> None:
    """The first and the total Sobol indices of a field, on the mesh of the middle of the box."""
    field = _only_field(model)
    if field.sites.whole.times is not None or not field.sites.whole.points:
        raise InputError("Only the indices of a field with coordinates, and without times, go on a mesh. Use --json.")
    found, mesh = jnll.sobol(field, inputs, **settings), field.mesh(field.space.inputs(field.space.free / 2))
    mesh = Mesh(np.asarray(found.axis)) if field.sites.is_remeshed else mesh
    arrays = {
        f"{kind} {name}": getattr(found, kind)[:, j].clip(0, 1).reshape(len(mesh.points), -1)
        for kind in ("first", "total")
        for j, name in enumerate(found.names)
    }
    write_mesh(output, mesh, arrays, {})
    say(f"Wrote {output}")


def _only_field(model: Model) -> FieldModel:
    if len(fields := fields_of(model)) != 1:
        raise InputError(f"This is for one field, and the model has {listing(model.targets)}. Pick it with --target.")
    return fields[0]
