"""The mesh of one run: where its values lie, how much of the part each stands for, and how to interpolate them."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from jnll.data.fields.cells import Cells
from jnll.numerics.arrays import TINY

NEIGHBOURS = 10  # nodes, from which a point is interpolated where there are no cells
ROUNDING = 1e-6  # the share of a cell's size within which two points are one
MARGIN = 0.25  # and that by which a point may lie outside the cell, as one on a curved boundary does


class Stencil(NamedTuple):
    """Linear interpolation at p points. One outside the part gets a value from the nearest edge."""

    indices: np.ndarray  # (p, k) of values
    weights: np.ndarray  # (p, k)
    is_inside: np.ndarray  # (p,)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """`(..., p)` from `(..., values)`. A NaN counts only where it has some weight."""
        return np.sum(np.where(self.weights != 0, values[..., self.indices], 0) * self.weights, axis=-1)


@dataclass(frozen=True, eq=False)
class Mesh:
    """Nodes, with any cells between them. The values lie on the nodes, or at the cells' centres."""

    nodes: np.ndarray  # (nodes, dims)
    cells: Cells | None = None
    is_on_cells: bool = False

    @cached_property
    def points(self) -> np.ndarray:
        """`(values, dims)` where the values lie."""
        return self.cells.means(self.nodes) if self.cells and self.is_on_cells else self.nodes

    @cached_property
    def sizes(self) -> np.ndarray:
        """`(values,)` the area or the volume round each. Without cells, all count as 1."""
        if self.cells is None:
            return np.ones(len(self.nodes))
        sizes, is_node = self.cells.sizes(self.nodes), self.cells.nodes >= 0
        if self.is_on_cells:
            return sizes
        counts = is_node.sum(axis=1)
        return np.bincount(self.cells.nodes[is_node], np.repeat(sizes / counts, counts), len(self.nodes))

    def stencil(self, at: np.ndarray) -> Stencil:
        """For the points `(p, dims)`: linear within a cell, or by a plane through the nearest nodes.

        >>> square = np.array([[0, 0], [1, 0], [1, 1], [0, 1.0]])
        >>> stencil = Mesh(square, Cells.of([[0, 1, 2, 3]], square)).stencil(np.array([[0.5, 0.25], [3, 3]]))
        >>> stencil(np.array([0, 1, 5, 4])).round(6), stencil.is_inside
        (array([1.5, 5. ]), array([ True, False]))
        """
        find = self._among_nodes if self.cells is None else self._in_cells
        chunks = [find(some) for some in np.array_split(at, 1 + len(at) // 2**14)]
        return Stencil(*map(np.concatenate, zip(*chunks, strict=True)))

    def distances(self, at: np.ndarray) -> np.ndarray:
        """`(p,)` from the part, and 0 within it."""
        return self._tree.query(at * self._scales)[0] * ~self.stencil(at).is_inside

    def lies_as(self, other: "Mesh", share: float = ROUNDING) -> bool:
        """Whether the other has these nodes in this order, to within a share of the part's extent."""
        is_alike = other.nodes.shape == self.nodes.shape
        return is_alike and bool(abs(other.nodes - self.nodes).max() <= share * np.ptp(self.nodes, axis=0).max())

    def has_the_nodes_of(self, other: "Mesh") -> bool:
        """Whether the other's nodes are these, moved: they form the same cells, or else neighbours stay neighbours."""
        if other.nodes.shape != self.nodes.shape or len(other.points) != len(self.points):
            return False
        if self.cells and other.cells:
            return np.array_equal(self.cells.nodes, other.cells.nodes)
        some = self.nodes[:: 1 + len(self.nodes) // 500]
        near = self._tree.query(some * self._scales, np.arange(min(5, len(self.nodes))) + 1)[1]

        def usual_reach(nodes: np.ndarray) -> float:
            reaches = np.linalg.norm(nodes[near] - nodes[near[:, :1]], axis=-1).max(axis=1)
            return np.quantile(reaches, 0.9) / np.ptp(nodes, axis=0).max()

        return bool(usual_reach(other.nodes) <= 3 * usual_reach(self.nodes))

    def _in_cells(self, at: np.ndarray) -> Stencil:
        """The nearest simplices are searched first. Among slender cells, the right one may be far down that list."""
        cells, corners, tree = self._simplices
        found, weights = np.zeros(len(at), int), np.zeros((len(at), corners.shape[1]))
        gaps = np.full(len(at), np.inf)
        for count in np.unique(np.minimum([8, 64, 512], len(cells))):
            unplaced = np.flatnonzero(gaps > (ROUNDING if count <= 64 else MARGIN))
            for rows in np.array_split(unplaced, 1 + len(unplaced) * count // 2**17):
                near = tree.query(at[rows], np.arange(count) + 1)[1]
                own_weights, distances, sizes = _barycentric(self.nodes[corners[near]], at[rows])
                best = np.arange(len(rows)), distances.argmin(axis=1)
                found[rows], weights[rows], gaps[rows] = near[best], own_weights[best], (distances / sizes)[best]
        if self.is_on_cells:
            return Stencil(cells[found, None], np.ones((len(at), 1)), gaps <= MARGIN)
        return Stencil(corners[found], weights, gaps <= MARGIN)

    def _among_nodes(self, at: np.ndarray) -> Stencil:
        """By weighted least squares. A point is inside if it lies as near to a node as that node's neighbours reach."""
        ranks, nodes = np.arange(min(NEIGHBOURS, len(self.nodes))) + 1, self._tree.data
        distances, near = self._tree.query(at * self._scales, ranks)
        spacings = self._tree.query(nodes[near[:, 0]], ranks[-1:])[0][:, 0]
        is_inside = distances[:, 0] <= spacings

        reach = distances[:, -1:] + TINY
        offsets = (nodes[near] - (at * self._scales)[:, None]) / reach[..., None]
        weights = 1 / ((distances / reach) ** 2 + ROUNDING**2)
        weights /= weights.sum(axis=1, keepdims=True)
        centre = weights[:, None] @ offsets
        spread = (offsets - centre).mT @ (weights[..., None] * (offsets - centre))
        ridge = 1e-4 * np.trace(spread, axis1=1, axis2=2) + TINY  # since nodes on a surface span no volume
        slopes = np.linalg.solve(spread + ridge[:, None, None] * np.eye(at.shape[1]), centre.mT)
        weights *= 1 - is_inside[:, None] * ((offsets - centre) @ slopes)[..., 0]
        return Stencil(near, np.where(abs(weights) > ROUNDING**1.5, weights, 0), is_inside)

    @cached_property
    def _simplices(self) -> tuple[np.ndarray, np.ndarray, "scipy.spatial.KDTree"]:
        """The cell of each, its nodes, and a tree of their centres."""
        assert self.cells is not None
        cells, corners = map(np.concatenate, zip(*self.cells.simplices(), strict=True))
        centres = np.mean([self.nodes[nodes] for nodes in corners.T], axis=0)
        return cells, corners, scipy.spatial.KDTree(centres)

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self.nodes * self._scales)

    @cached_property
    def _scales(self) -> np.ndarray:
        """Of the coordinates. One may be a time, so each is scaled by its range if the nodes then lie more evenly."""
        ranges = np.ptp(self.nodes, axis=0)
        by_range = ranges.max() / np.where(ranges > 0, ranges, 1)
        if self.cells is not None or by_range[ranges > 0].max() < 3:
            return np.ones(len(ranges))
        return max(np.ones(len(ranges)), by_range, key=lambda scales: _evenness((self.nodes * scales)[:, ranges > 0]))


def _barycentric(corners: np.ndarray, at: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For k simplices `(p, k, corners, dims)` near each point: its weights, its distance, and the simplex's size."""
    edges, offsets = corners[..., 1:, :] - corners[..., :1, :], at[:, None] - corners[..., 0, :]
    products, dims = edges @ edges.mT, edges.shape[-2]
    products += (1e-14 * products.max(axis=(-2, -1), keepdims=True) + TINY) * np.eye(dims)  # a cell may be flat
    sizes = abs(np.linalg.det(products)) ** (1 / 2 / dims) + TINY
    shares = np.linalg.solve(products, edges @ offsets[..., None])[..., 0]
    weights = np.concatenate([1 - shares.sum(axis=-1, keepdims=True), shares], axis=-1)
    weights = np.where(weights > ROUNDING, weights, 0)
    weights /= weights.sum(axis=-1, keepdims=True)
    return weights, np.linalg.norm(np.sum(weights[..., None] * corners, axis=-2) - at[:, None], axis=-1), sizes


def _evenness(nodes: np.ndarray) -> float:
    """1 if a node's neighbours lie in all directions alike, and 0 if they lie in a plane or on a line."""
    some = nodes[:: 1 + len(nodes) // 200]
    near = scipy.spatial.KDTree(nodes).query(some, min(2 * NEIGHBOURS, len(nodes)))[1]
    widths = np.linalg.svdvals(nodes[near] - some[:, None])
    return float(np.median(widths[:, -1] / (widths[:, 0] + TINY)))
