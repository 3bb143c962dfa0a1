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
    is_on_it = has_field & np.array(list(map(first.lies_as if is_fixed else first.has_the_nodes_of, fields.meshes)))
    meshes = [own if is_so else first for own, is_so in zip(fields.meshes, is_on_it, strict=True)]
    values = list(fields.values)
    for level in np.unique(levels[has_field & ~is_on_it]):
        rows = np.flatnonzero(has_field & ~is_on_it & (levels == level))
        if not is_fixed:
            if not share_nodes(fields[rows].meshes):
                return fields
            moved = _moved_with(fields[is_on_it].meshes, designs[is_on_it], fields[rows].meshes, designs[rows])
            for row, mesh in zip(rows, moved, strict=True):
                meshes[row] = mesh
        for row in rows:
            places = fields.coordinates(meshes[row].points, np.arange(fields.grid(fine[0]).size))
            values[row] = fields[row].interpolated(places)[0].reshape(fields[fine[0]].shape)
    return Fields([mesh.nodes for mesh in meshes], tuple(values), first.cells, times=fields.times)


def _moved_with(
    fine: tuple[Mesh, ...], fine_designs: np.ndarray, coarse: tuple[Mesh, ...], coarse_designs: np.ndarray
) -> list[Mesh]:
    """The fine mesh in the design of each coarse run. Its nodes follow the coarse cells that they lie in.

    The two meshes are laid over each other in one design. That is a run of the mesh which has fewer runs.
    """
    fewer, more = sorted((fine_designs, coarse_designs), key=len)
    design = fewer[cdist(fewer, more).min(axis=1).argmin()]
    fine_nodes, coarse_nodes = _nodes_at(design, fine, fine_designs), _nodes_at(design, coarse, coarse_designs)
    stencil = Mesh(coarse_nodes, coarse[0].cells).stencil(fine_nodes)
    return [replace(fine[0], nodes=fine_nodes + stencil((mesh.nodes - coarse_nodes).T).T) for mesh in coarse]


def _nodes_at(design: np.ndarray, meshes: tuple[Mesh, ...], designs: np.ndarray) -> np.ndarray:
    """Those of the nearest run, moved to this design along a plane through all runs."""
    nodes, nearest = np.array([mesh.nodes for mesh in meshes]), np.linalg.norm(designs - design, axis=1).argmin()
    slopes = np.linalg.lstsq(designs - designs[nearest], (nodes - nodes[nearest]).reshape(len(nodes), -1))[0]
    return nodes[nearest] + ((design - designs[nearest]) @ slopes).reshape(nodes.shape[1:])
