"""Runs on coarse meshes, interpolated onto the nodes that the finest runs share."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.fields.mesh import Mesh
from jnll.data.fields.places import share_nodes
from jnll.data.fields.runs import Fields


def on_finest_mesh(fields: Fields, designs: np.ndarray, levels: np.ndarray, is_finest: np.ndarray) -> Fields:
    """The same runs, which have these `designs (rows, n)` in the unit cube, and these `levels (rows,)`.

    They stay as they are if the finest runs share no nodes, or if those move and a coarse level is meshed anew.
    """
    has_field = np.array([run is not None for run in fields.values])
    fine = np.flatnonzero(is_finest & has_field)
    if not len(fine) or not share_nodes(fields[fine].meshes):
        return fields
    first = fields.meshes[fine[0]]
    is_fixed = all(map(first.lies_as, fields[fine].meshes))
    meshes = [own if row in fine else first for row, own in enumerate(fields.meshes)]
    values = list(fields.values)
    for level in np.unique(levels[has_field & ~is_finest]):
        rows = np.flatnonzero(has_field & (levels == level))
        if not is_fixed:
            if not share_nodes(fields[rows].meshes):
                return fields
            nearest = fine[cdist(designs[fine], designs[rows]).min(axis=1).argmin()]
            moved = _moved_with(fields.meshes[nearest], fields[rows].meshes, designs[rows] - designs[nearest])
            for row, mesh in zip(rows, moved, strict=True):
                meshes[row] = mesh
        for row in rows:
            places = fields.coordinates(meshes[row].points, np.arange(fields.grid(fine[0]).size))
            values[row] = fields[row].interpolated(places)[0].reshape(fields[fine[0]].shape)
    return Fields([mesh.nodes for mesh in meshes], tuple(values), first.cells, times=fields.times)


def _moved_with(fine: Mesh, coarse: tuple[Mesh, ...], offsets: np.ndarray) -> list[Mesh]:
    """The fine mesh in the design of each coarse run, which lies `offsets (rows, n)` from its own.

    Its nodes follow the coarse cells that they lie in. The coarse mesh of its own design is that of the nearest run,
    moved along a plane through all of them.
    """
    nodes, nearest = np.array([mesh.nodes for mesh in coarse]), np.linalg.norm(offsets, axis=1).argmin()
    slopes = np.linalg.lstsq(offsets - offsets[nearest], (nodes - nodes[nearest]).reshape(len(nodes), -1))[0]
    beside = nodes[nearest] - (offsets[nearest] @ slopes).reshape(nodes.shape[1:])
    stencil = Mesh(beside, coarse[0].cells).stencil(fine.nodes)
    return [replace(fine, nodes=fine.nodes + stencil((own - beside).T).T) for own in nodes]
