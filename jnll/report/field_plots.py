"""Pictures of a model of a field on a mesh.

A vector is drawn as its length, and a field with times at the last of them. A part in three dimensions is seen along
its thinnest direction, with its highest values in front, so that no hot spot is hidden.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize

from jnll.data.arrays import Numbers
from jnll.data.fields.mesh import Mesh
from jnll.data.samples import places
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel
from jnll.io.fields.writing import predicted_on
from jnll.io.text_out import printable
from jnll.report.axes import new_axes
from jnll.studies.uncertainty.sobol import Indices

MOST_MARKS = 20_000  # points or triangles in a picture
PIXELS = 200  # along each side of a plane part without cells


def field(model: FieldModel, x: Numbers = None, ax: Axes | None = None) -> Axes:
    """The predicted field of one design, by default mid-box, beside the width of its 90 % interval."""
    design = np.asarray(model.space.inputs(model.space.free / 2) if x is None else model.points(x)).ravel()
    mesh = model.mesh(design)
    prediction, lower, upper, *_ = (one[-1] for one in predicted_on(model, design, None, mesh, 0.9).values())
    panels = {model.targets[0]: _lengths(prediction), "width of the 90 % interval": _lengths(upper - lower)}
    return _side_by_side(mesh, panels, ax, shared=1)


def worst_run(model: FieldModel, ax: Axes | None = None) -> Axes:
    """The held-out run with the largest error, beside its prediction and that error, at the places of the fit."""
    found, sites = model.diagnostics, model.sites
    if found.held_out is None:
        raise InputError("No runs were held out of this fit.")
    worst = int(np.nanargmax(np.nanmean(found.residuals**2, axis=1)))
    true, predicted = np.asarray(found.held_out[worst])
    row = None if found.held_out_rows is None else int(found.held_out_rows[worst])
    name = "the worst run" if row is None else places(model.samples, np.array([row])).partition(" (")[0]

    coordinates, indices, own = sites.places.coordinates, sites.places.indices, sites.whole.meshes[row or 0]
    if indices is not None and row is not None:
        coordinates = sites.whole.coordinates(own.points, indices)
    is_whole = indices is not None and len(indices) == len(own.points) == sites.whole.grid(row or 0).size

    # Of several times and components, those of the largest error are drawn.
    largest = coordinates[np.nanargmax(abs(predicted - true)), -2:]
    is_drawn = np.all(coordinates[:, -2:] == largest, axis=1)
    predicted = np.where(np.isnan(true), np.nan, predicted)
    panels = {name: true, "predicted without it": predicted, "error": abs(predicted - true)}
    mesh = own if is_whole else Mesh(coordinates[is_drawn, :-2])
    return _side_by_side(mesh, {title: values[is_drawn] for title, values in panels.items()}, ax, shared=2)


def shares(indices: Indices, points: np.ndarray, ax: Axes | None, most: int = 4) -> Axes:
    """The total Sobol indices over the part, for the inputs that matter most."""
    foremost = np.argsort(-indices.total.mean(axis=0))[:most]
    panels = {f"share of {indices.names[j]}": indices.total[:, j].clip(0, 1) for j in foremost}
    return _side_by_side(Mesh(points[:, :3]), panels, ax, shared=most)


def _side_by_side(mesh: Mesh, panels: Mapping[str, np.ndarray], ax: Axes | None, shared: int) -> Axes:
    """Panels within the axes, one above the other if the part is wide. The first few have one scale of colours."""
    ax, count = new_axes(ax), len(panels)
    ax.set_axis_off()
    ranges = np.ptp(mesh.nodes, axis=0)
    seen = np.sort(np.argsort(-ranges)[:2])
    is_wide = len(seen) < 2 or ranges[seen[0]] > 1.5 * ranges[seen[1]]
    first = np.concatenate(list(panels.values())[:shared])
    for k, (title, values) in enumerate(panels.items()):
        box = (0, 1 - (k + 0.95) / count, 0.85, 0.72 / count) if is_wide else (k / count, 0.2, 0.9 / count, 0.7)
        panel, scale = ax.inset_axes(box), first if k < shared else values
        panel.set_title(printable(title), fontsize="small", parse_math=False, pad=3)
        panel.set(xticks=[], yticks=[], frame_on=False)
        if len(seen) < 2:
            panel.plot(mesh.points[:, 0], values, ".", markersize=2)
            panel.set_yticks([np.nanmin(values), np.nanmax(values)])
            continue
        style = {"norm": Normalize(np.nanmin(scale), np.nanmax(scale)), "cmap": "viridis" if k < shared else "magma"}
        bar = panel.inset_axes((1.03, 0, 0.03, 1) if is_wide else (0.1, -0.12, 0.8, 0.05))
        marks = _drawn(panel, mesh, seen, values, style)
        ax.figure.colorbar(marks, cax=bar, orientation="vertical" if is_wide else "horizontal")
        bar.tick_params(labelsize="x-small")
    return ax


def _drawn(ax: Axes, mesh: Mesh, seen: np.ndarray, values: np.ndarray, style: dict[str, Any]) -> Any:
    """A plane part filled with colour, or else a mark at each point. `seen` are the two coordinates to draw."""
    ax.set_aspect("equal")
    groups = list(mesh.cells.simplices()) if mesh.cells and len(mesh.cells.types) < MOST_MARKS else []
    if groups and groups[0][1].shape[1] == 3 and mesh.nodes.shape[1] == 2:
        cells, triangles = map(np.concatenate, zip(*groups, strict=True))
        colours = values[cells] if mesh.is_on_cells else values[triangles].mean(axis=1)
        return ax.tripcolor(
            mesh.nodes[:, 0], mesh.nodes[:, 1], triangles=triangles, facecolors=colours, rasterized=True, **style
        )
    if mesh.nodes.shape[1] == 2:
        across, upright = np.meshgrid(*np.linspace(mesh.points.min(axis=0), mesh.points.max(axis=0), PIXELS).T)
        stencil = Mesh(mesh.points).stencil(np.column_stack([across.ravel(), upright.ravel()]))
        pixels = np.where(stencil.is_inside, stencil(values), np.nan).reshape(across.shape)
        return ax.pcolormesh(across, upright, pixels, rasterized=True, **style)
    rising = np.argsort(np.nan_to_num(values, nan=-np.inf))[::-1][:: 1 + len(values) // MOST_MARKS][::-1]
    size = np.clip(40_000 / len(rising), 2, 25)
    across, upright = mesh.points[rising][:, seen].T
    return ax.scatter(across, upright, c=values[rising], s=size, linewidths=0, rasterized=True, **style)


def _lengths(values: np.ndarray) -> np.ndarray:
    """`(places,)` from `(places, components)`. A scalar keeps its sign."""
    return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)
