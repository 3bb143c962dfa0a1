"""Active subspaces: the linear reduction that NLL is compared with."""

from dataclasses import dataclass

import numpy as np

from jnll.data.samples import gradients_or_nan
from jnll.errors import require_count
from jnll.methods.base import Learned, Method, Task, as_link, fit_link, require_room
from jnll.model.diagnostics import Diagnostics
from jnll.model.heads import Leading
from jnll.model.links.base import Link
from jnll.model.maps.linear import Linear

__all__ = ["ActiveSubspace"]


@dataclass(frozen=True)
class ActiveSubspace(Method):
    """Rotate onto the eigenvectors of the mean of `∇f ∇fᵀ` (Constantine, 2015). It needs all gradients.

    Attributes:
        active: the number of directions to keep.
        link: the regression on them, by name or from `jnll.links`.
        bootstrap: the number of resamplings behind `diagnostics.eigenvalue_ranges`.

    >>> import jnll
    >>> model = jnll.fit(jnll.problems.r0.sample(50), method=ActiveSubspace(active=2))
    >>> model.diagnostics.eigenvalues.shape, model.diagnostics.eigenvalue_ranges.shape
    ((8,), (8, 2))
    """

    active: int = 1
    link: Link | str = "spline"
    bootstrap: int = 100

    def __post_init__(self) -> None:
        require_count("active", self.active)
        require_count("bootstrap", self.bootstrap)
        as_link(self.link)

    def _learn(self, task: Task) -> Learned:
        grad = gradients_or_nan(task.samples)
        require_room(self.active, grad.shape[1])
        eigenvalues, directions = principal_directions(grad)
        rng = np.random.default_rng(task.seed)
        draws = (grad[rng.integers(len(grad), size=len(grad))] for _ in range(self.bootstrap))
        resampled = np.array([eigenvalues, *(principal_directions(draw)[0] for draw in draws)])
        ranges = np.column_stack([resampled.min(axis=0), resampled.max(axis=0)])
        map, head = Linear(directions), Leading(self.active)
        diagnostics = Diagnostics(eigenvalues=eigenvalues, eigenvalue_ranges=ranges)
        return Learned(map, head, fit_link(self.link, map, head, task), diagnostics)


def principal_directions(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues of the mean outer product, largest first, and eigenvectors as rows, facing along the mean."""
    eigenvalues, columns = np.linalg.eigh(vectors.T @ vectors / len(vectors))
    signs = np.where(vectors.sum(axis=0) @ columns < 0, -1, 1)
    return np.maximum(eigenvalues[::-1], 0), (columns * signs).T[::-1].copy()
