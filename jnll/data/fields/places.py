"""The places that stand for a field in a fit, as its axis does for a curve.

A fit compares runs at no more than 1,000 places. Its model then extends to every node, and to any point.
"""

from dataclasses import dataclass, replace
from math import prod
from typing import NamedTuple, Self

import numpy as np
import scipy

from jnll.data.fields.mesh import Mesh
from jnll.data.fields.runs import Fields
from jnll.errors import InputError


@dataclass(frozen=True, eq=False)
class Places:
    """Some of the nodes that all runs share; or, if each run has its own, some points in space."""

    coordinates: np.ndarray  # (m, ...) as in `Fields.coordinates`
    indices: np.ndarray | None = None  # (m,) into a run's flattened values
    reference: np.ndarray | None = None  # (nodes, dims) of a middling run. Nodes that move are known by these.

    def __len__(self) -> int:
        return len(self.coordinates)

    def __getitem__(self, some: np.ndarray | slice) -> Self:
        indices = None if self.indices is None else self.indices[some]
        return replace(self, coordinates=self.coordinates[some], indices=indices)


class Sites(NamedTuple):
    """The places of a named field, and its whole runs. In `Samples`, the field is a column for each place."""

    name: str
    places: Places
    whole: Fields

    @classmethod
    def of(cls, name: str, fields: Fields, most: int = 1000) -> Self:
        """Places at random, among which are the extremes of as many runs as a quarter of the places can take."""
        rng, meshes = np.random.default_rng(0), fields.meshes
        rows = [row for row, run in enumerate(fields.values) if run is not None and not np.isnan(run).all()]
        if not rows:
            raise InputError(f"No run has any value of {name}.")
        some_rows = rows[:: 1 + 8 * len(rows) // most]
        extremes = {row: [np.nanargmin(fields.grid(row)), np.nanargmax(fields.grid(row))] for row in some_rows}

        if not share_nodes(meshes):
            chosen = [
                fields.coordinates(meshes[row].points, _chosen(rng, fields.is_known(row), most // len(extremes), own))
                for row, own in extremes.items()
            ]
            return cls(name, Places(np.unique(np.vstack(chosen), axis=0)), fields)
        is_known = sum(fields.is_known(row).astype(np.int32) for row in rows)
        indices = _chosen(rng, np.asarray(is_known), most, np.ravel(list(extremes.values())))
        reference = _middling(meshes).points
        return cls(name, Places(fields.coordinates(reference, indices), indices, reference), fields)

    @property
    def kind(self) -> str:
        return "field"

    @property
    def size(self) -> dict[str, int]:
        mesh = self.whole.meshes[0]
        return {"cells" if mesh.is_on_cells else "nodes": len(mesh.points)}

    @property
    def description(self) -> str:
        mesh = ", meshed anew in each run" if self.is_remeshed else " that move" * self.moves
        return f"a field on {self.whole.size_in_words}{mesh}"

    @property
    def columns(self) -> list[str]:
        return [f"{self.name}[{k}]" for k in range(len(self.places))]

    @property
    def probes(self) -> list[str]:
        """Numbers that can stand for the whole field."""
        return [f"mean({self.name})", f"max({self.name})"]

    @property
    def is_remeshed(self) -> bool:
        """Whether each run has nodes of its own."""
        return self.places.reference is None

    @property
    def moves(self) -> bool:
        """Whether the runs share nodes that move."""
        return not self.is_remeshed and len(self.whole.points) > 1

    def values(self, places: Places) -> np.ndarray:
        """`(rows, p)` the runs at these places, with NaN outside their parts."""
        if places.indices is not None:
            return np.array([self.whole.grid(row).ravel()[places.indices] for row in range(len(self.whole))], float)
        values, is_inside = self.whole.interpolated(places.coordinates)
        return np.where(is_inside, values, np.nan)

    def unit(self, coordinates: np.ndarray | None = None) -> np.ndarray:
        """`(p, k)` some coordinates, by default those of the places, from 0 to 1. A component is an indicator."""
        own = self.places.coordinates[:, :-1]
        coordinates = self.places.coordinates if coordinates is None else coordinates
        lowest, widths, count = own.min(axis=0), np.ptp(own, axis=0), self.whole.components
        in_box = (coordinates[:, :-1] - lowest)[:, widths > 0] / widths[widths > 0]
        return np.hstack([in_box, coordinates[:, -1:] == np.arange(count * (count > 1))])

    def nearest(self, coordinates: np.ndarray, among: np.ndarray | None = None) -> np.ndarray:
        """`(p,)` the index of the place that is nearest to each, if need be `among` some indices."""
        among = np.arange(len(self.places)) if among is None else among
        return among[scipy.spatial.KDTree(self.unit()[among]).query(self.unit(coordinates))[1]]

    def examples(self, most: int = 8192) -> tuple[np.ndarray, np.ndarray]:
        """Each run's own values `(rows, k)`, or so many at random, with their `unit` coordinates `(rows, k, ...)`."""
        rng, fields, reference = np.random.default_rng(0), self.whole, self.places.reference
        count = min(max(prod(fields.grid_shape(mesh)) for mesh in fields.meshes), most)
        values, coordinates = [], []
        for row, mesh in enumerate(fields.meshes):
            run = fields.grid(row).ravel()
            indices = np.resize(rng.choice(len(run), min(count, len(run)), replace=False), count)
            values.append(run[indices])
            coordinates.append(self.unit(fields.coordinates(mesh.points if reference is None else reference, indices)))
        return np.array(values, float), np.array(coordinates)

    def with_runs(self, fields: Fields) -> Self:
        """The same places in other runs, which may have other meshes."""
        own, places = self.whole, self.places
        if (own.dims, own.components) != (fields.dims, fields.components):
            raise InputError(f"{self.name} must have {own.dims} coordinates and {own.components} components.")
        first = own.meshes[0]
        if self.moves:
            has_same_nodes = share_nodes((first, *fields.meshes))
        else:
            has_same_nodes = all(
                first.lies_as(mesh) and mesh.is_on_cells == first.is_on_cells for mesh in dict.fromkeys(fields.meshes)
            )
        if places.indices is None or (has_same_nodes and np.array_equal(own.times, fields.times)):  # type: ignore[arg-type]
            return self._replace(whole=fields)
        if self.moves or not own.points:
            raise InputError(f"These runs of {self.name} must have the same nodes as the model's.")
        return self._replace(places=Places(places.coordinates), whole=fields)


def share_nodes(meshes: tuple[Mesh, ...]) -> bool:
    first, *others = dict.fromkeys(meshes)
    return all(map(first.has_the_nodes_of, others))


def _middling(meshes: tuple[Mesh, ...]) -> Mesh:
    """The one nearest to their mean, which might itself be tangled."""
    distinct = list(dict.fromkeys(meshes))
    some_nodes = np.array([mesh.nodes[:: 1 + len(mesh.nodes) // 1000] for mesh in distinct])
    return distinct[np.sum((some_nodes - some_nodes.mean(axis=0)) ** 2, axis=(1, 2)).argmin()]


def _chosen(rng: np.random.Generator, is_known: np.ndarray, most: int, extremes: np.ndarray | list) -> np.ndarray:
    """Up to so many indices of known values, in rising order: the extremes, and others at random."""
    ranked = np.concatenate([extremes, rng.permutation(np.flatnonzero(is_known))[:most]]).astype(int)
    firsts = np.sort(np.unique(ranked, return_index=True)[1])
    return np.sort(ranked[firsts[:most]])
