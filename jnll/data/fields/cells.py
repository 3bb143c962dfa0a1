"""The cells of a mesh, with VTK's numbers for their types and VTK's order of their nodes."""

from collections.abc import Iterator
from math import factorial
from typing import NamedTuple, Self

import numpy as np

from jnll.data.arrays import Numbers, listing
from jnll.errors import InputError

_HEXAHEDRON, _WEDGE = "0126 0236 0376 0746 0456 0516", "0123 1234 2345"

# Each type's name, and the simplices that fill it. A digit is a node of the cell.
TYPES = {
    3: ("lines", "01"),
    5: ("triangles", "012"),
    8: ("pixels", "013 032"),
    9: ("quadrilaterals", "012 023"),
    10: ("tetrahedra", "0123"),
    11: ("voxels", "0137 0327 0267 0647 0457 0517"),
    12: ("hexahedra", _HEXAHEDRON),
    13: ("wedges", _WEDGE),
    14: ("pyramids", "0124 0234"),
    22: ("quadratic triangles", "035 314 542 345"),
    23: ("quadratic quadrilaterals", "047 415 526 637 457 567"),
    24: ("quadratic tetrahedra", "0467 4158 6529 7893 4678 4568 5689 6789"),
    25: ("quadratic hexahedra", _HEXAHEDRON),
    26: ("quadratic wedges", _WEDGE),
}

# The type of a cell with so many nodes.
FLAT_TYPES = {2: 3, 3: 5, 4: 9, 6: 22, 8: 23}
SOLID_TYPES = {4: 10, 5: 14, 6: 13, 8: 12, 10: 24, 15: 26, 20: 25}


class Cells(NamedTuple):
    """Cells of one dimension: all lines, all faces or all solids."""

    nodes: np.ndarray  # (cells, most nodes) their indices, with -1 after the last of a cell that has fewer
    types: np.ndarray  # (cells,)

    @classmethod
    def of(cls, given: Numbers, points: np.ndarray) -> Self:
        """From the indices `(cells, nodes of each)` into the points. In space, cells that share faces are solids."""
        nodes = np.array(given.nodes if isinstance(given, Cells) else given, copy=None)
        if nodes.ndim != 2 or nodes.dtype.kind not in "iu" or not nodes.size:
            raise InputError("cells must be whole numbers of the shape (cells, nodes of each).")
        if nodes.min() < -1 or nodes.max() >= len(points):
            raise InputError(f"The cells name node {nodes.max()}, but the nodes count from 0 to {len(points) - 1}.")
        if isinstance(given, cls):
            return given
        nodes = nodes.astype(np.int32)
        counts = np.sum(nodes >= 0, axis=1)
        shares_a_face = np.sum(np.isin(nodes, nodes[0, : counts[0]]).sum(axis=1) >= 3) > 1
        is_solid = points.shape[1] > 2 and np.ptp(points, axis=0).all() and (shares_a_face or counts.max() > 4)
        by_count = SOLID_TYPES if is_solid else FLAT_TYPES
        if unknown := set(np.unique(counts).tolist()) - by_count.keys():
            raise InputError(f"A cell has {unknown.pop()} nodes, where it may have {listing(list(by_count))}.")
        return cls(nodes, np.vectorize(by_count.get, [np.uint8])(counts))

    @property
    def names(self) -> str:
        """The types that occur, in words."""
        return " and ".join(TYPES[kind][0] for kind in np.unique(self.types))

    def simplices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of the simplices that fill the cells: their cells `(count,)`, and their nodes `(count, corners)`."""
        for kind in np.unique(self.types):
            cells = np.flatnonzero(self.types == kind)
            for corners in TYPES[kind][1].split():
                yield cells, self.nodes[cells[:, None], [int(digit) for digit in corners]]

    def sizes(self, points: np.ndarray) -> np.ndarray:
        """`(cells,)` the length, the area or the volume of each.

        >>> square = np.array([[0, 0], [2, 0], [2, 3], [0, 3]])
        >>> Cells.of([[0, 1, 2, 3]], square).sizes(square).round(9)
        array([6.])
        """
        sizes = np.zeros(len(self.types))
        for cells, corners in self.simplices():
            edges = points[corners[:, 1:]] - points[corners[:, :1]]
            sizes[cells] += np.sqrt(abs(np.linalg.det(edges @ edges.mT))) / factorial(edges.shape[1])
        return sizes

    def means(self, at_nodes: np.ndarray) -> np.ndarray:
        """`(cells, k)` the mean of some numbers `(nodes, k)` over each cell's nodes."""
        is_node = self.nodes >= 0
        total = sum(at_nodes[nodes] * is_own[:, None] for nodes, is_own in zip(self.nodes.T, is_node.T, strict=True))
        return total / is_node.sum(axis=1, keepdims=True)
