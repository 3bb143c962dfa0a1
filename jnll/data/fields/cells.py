"""The cells of a mesh, with VTK's numbers for their types and VTK's order of their nodes."""

from collections.abc import Iterator, Mapping
from math import factorial
from typing import NamedTuple, Self

import numpy as np

from jnll.data.arrays import Numbers, listing
from jnll.errors import InputError

# Each type's name, and the simplices that fill it. A digit, in base 36, is a node of the cell.
TYPES = {
    3: ("lines", "01"),
    5: ("triangles", "012"),
    8: ("pixels", "013 032"),
    9: ("quadrilaterals", "012 023"),
    10: ("tetrahedra", "0123"),
    11: ("voxels", "0137 0327 0267 0647 0457 0517"),
    12: ("hexahedra", "0126 0236 0376 0746 0456 0516"),
    13: ("wedges", "0123 1234 2345"),
    14: ("pyramids", "0124 0234"),
    22: ("quadratic triangles", "035 314 542 345"),
    23: ("quadratic quadrilaterals", "047 415 526 637 457 567"),
    24: ("quadratic tetrahedra", "0467 4158 6529 7893 4678 4568 5689 6789"),
    25: (
        "quadratic hexahedra",
        "7efj bfej beaj 3baj ad9i 6dei aedi 2a9i 9c8h 5cdh 9dch 198h 8cbg cfbg 4fcg 8b0g cebf bcae cdae ac9d ab8c 9a8c",
    ),
    26: ("quadratic wedges", "278e 7a8e ab8e 5bae 9a7d 4a9d 697d 167d 8a7c 3abc 8bac 9a3c 7a9c 796c 076c 087c"),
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
        """From the indices of each cell's nodes; or from a dictionary of those by VTK's number for their type."""
        if isinstance(given, Mapping):
            if not given.keys() <= TYPES.keys():
                raise InputError(
                    f"The keys of cells must be VTK's numbers for their types: {listing(list(TYPES), 20)}."
                )
            types = np.repeat(list(given), [len(own) for own in given.values()]).astype(np.uint8)
            given = cls(_padded([cell for own in given.values() for cell in own]), types)
        nodes = given.nodes if isinstance(given, Cells) else _padded(given)
        if nodes.min() < -1 or nodes.max() >= len(points):
            raise InputError(f"The cells name node {nodes.max()}, but the nodes count from 0 to {len(points) - 1}.")
        if isinstance(given, cls):
            return given
        counts, by_count = np.sum(nodes >= 0, axis=1), SOLID_TYPES if _are_solid(nodes, points) else FLAT_TYPES
        if unknown := set(np.unique(counts).tolist()) - by_count.keys():
            raise InputError(f"A cell has {unknown.pop()} nodes, where it may have {listing(list(by_count))}.")
        return cls(nodes, np.vectorize(by_count.get, [np.uint8])(counts))

    @property
    def names(self) -> set[str]:
        """The types that occur, in words."""
        return {TYPES[kind][0] for kind in np.unique(self.types)}

    def simplices(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Groups of the simplices that fill the cells: their cells `(count,)`, and their nodes `(count, corners)`."""
        for kind in np.unique(self.types):
            cells = np.flatnonzero(self.types == kind)
            for corners in TYPES[kind][1].split():
                yield cells, self.nodes[cells[:, None], [int(digit, 36) for digit in corners]]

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


def _padded(cells: Numbers) -> np.ndarray:
    """`(cells, most nodes)` from an array, or from lists of different lengths."""
    if isinstance(cells, list | tuple) and all(np.ndim(cell) == 1 for cell in cells):
        longest = max(map(len, cells), default=0)
        cells = [[*cell, *[-1] * (longest - len(cell))] for cell in cells]
    nodes = np.asarray(cells)
    if nodes.ndim != 2 or nodes.dtype.kind not in "iu" or not nodes.size:
        raise InputError("cells must be whole numbers of the shape (cells, nodes of each).")
    return nodes.astype(np.int32)


def _are_solid(nodes: np.ndarray, points: np.ndarray) -> bool:
    """Whether cells fill a volume, and are no faces. Those with 4, 6 or 8 nodes could be either."""
    count = nodes.shape[1]
    if points.shape[1] < 3 or count < 4 or not np.ptp(points, axis=0).all():
        return False
    if count == 4:  # tetrahedra share three nodes with a neighbour, and quadrilaterals two
        return any(np.any(np.isin(nodes, cell[cell >= 0]).sum(axis=1) == 3) for cell in nodes[:8] if cell[-1] >= 0)

    # A quadratic face has a node in the middle of its first edge.
    first, second, middle = points[nodes[(nodes >= 0).all(axis=1).argmax(), [0, 1, count // 2]]]
    return count not in (6, 8) or bool(np.linalg.norm(first + second - 2 * middle) > np.linalg.norm(first - second) / 2)
