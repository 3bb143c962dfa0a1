"""Active subspaces: the linear reduction that NLL is compared with."""

from dataclasses import dataclass, replace

from jnll.errors import require_count
from jnll.model.diagnostics import Diagnostics
from jnll.model.maps import Linear
from jnll.nll.links.base import Link
from jnll.nll.method import Learned, Method, Task, as_link
from jnll.numerics.arrays import Array, scan, take, xp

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

    def learn(self, key: Array, task: Task) -> Learned:
        grad = task.gradients
        eigenvalues, directions = _principal_directions(grad)

        def resample(grad: Array, rows: Array) -> tuple[Array, Array]:
            return grad, _principal_directions(take(grad, rows))[0]

        resamplings = task.shuffler().integers(len(grad), size=(self.bootstrap, len(grad)))
        resampled = xp.vstack([eigenvalues, scan(resample, grad, resamplings)])
        ranges = xp.column_stack([resampled.min(axis=0), resampled.max(axis=0)])
        learned = task.finish(Linear(directions), int(self.active), self.link)
        return replace(learned, diagnostics=Diagnostics(eigenvalues=eigenvalues, eigenvalue_ranges=ranges))


def _principal_directions(vectors: Array) -> tuple[Array, Array]:
    """Eigenvalues of the mean outer product, largest first, and eigenvectors as rows, facing along the mean."""
    eigenvalues, columns = xp.linalg.eigh(vectors.T @ vectors / len(vectors))
    signs = xp.where(vectors.sum(axis=0) @ columns < 0, -1, 1)
    return xp.maximum(eigenvalues[::-1], 0), (columns * signs).T[::-1].copy()
