"""The linear algebra of a field: common units, gaps, and what lies along or outside its components."""

from typing import NamedTuple

import numpy as np

MOST_COMPONENTS = 12
FOLDS = 5
FILLINGS = 30  # rounds of filling gaps
OVERSAMPLING = 3  # the rows, or known outputs, that it takes to find one component
LEAST_KNOWN = 1 / 4  # the share of the outputs that must have a gradient, for the rest to be inferred


class Units(NamedTuple):
    """In which the outputs of a field count alike. A constant output has the size 0."""

    centre: np.ndarray  # (m,)
    size: np.ndarray  # (m,)

    @classmethod
    def of(cls, y: np.ndarray) -> "Units":
        lowest = np.nanmin(y, axis=0)
        highest = np.nanmax(y, axis=0)
        varies = highest > lowest
        width = np.where(varies, highest - lowest, 1)  # dividing by it keeps the squares in range
        size = varies * width * np.nanstd((y - lowest) / width, axis=0)
        centre = np.where(lowest * highest > 0, 0, np.nanmean(y, axis=0))  # a component of one sign may suit a log
        return cls(np.where(varies, centre, lowest), size)

    def scaled(self, change: np.ndarray) -> np.ndarray:
        return np.divide(change, self.size, where=self.size > 0, out=np.zeros(change.shape))

    def standard(self, y: np.ndarray) -> np.ndarray:
        """With any gaps filled."""
        return _filled(self.scaled(y - self.centre))

    def output(self, standard: np.ndarray) -> np.ndarray:
        return self.centre + self.size * standard


def principal_directions(rows: np.ndarray) -> np.ndarray:
    return np.linalg.svd(rows, full_matrices=False)[2]


def gradients_along(grad: np.ndarray, directions: np.ndarray, k: int) -> np.ndarray | None:
    """Gradients `(rows, n, m)` along one direction. Where some outputs lack them, by least squares on the rest."""
    along = grad @ directions[k]
    leading = directions[:MOST_COMPONENTS]
    patterns, pattern_of = np.unique(np.isnan(grad).reshape(-1, grad.shape[2]), axis=0, return_inverse=True)
    for index, is_missing in enumerate(patterns):
        is_enough = (~is_missing).sum() >= max(OVERSAMPLING * len(leading), LEAST_KNOWN * len(is_missing))
        if is_missing.any() and is_enough:
            chosen = (pattern_of == index).reshape(along.shape)
            along[chosen] = grad[chosen][:, ~is_missing] @ np.linalg.pinv(leading[:, ~is_missing])[:, k]
    return None if np.isnan(along).all() else along


def outside_the_basis(residuals: np.ndarray, count: int) -> np.ndarray:
    """What a basis of this size leaves of each row, when it is learned from the other folds."""
    outside = residuals.copy()
    folds = np.arange(len(residuals)) % FOLDS
    for fold in range(FOLDS):
        directions = principal_directions(residuals[folds != fold])[:count]
        outside[folds == fold] -= residuals[folds == fold] @ directions.T @ directions
    return outside


def _filled(y: np.ndarray) -> np.ndarray:
    """With each missing number taken from the row's leading principal components, a few more in each round."""
    is_missing = np.isnan(y)
    if not is_missing.any():
        return y
    y = np.where(is_missing, np.nanmean(y, axis=0), y)
    for count in np.linspace(1, min(MOST_COMPONENTS, min(y.shape) // OVERSAMPLING), FILLINGS).astype(int):
        centred = y - y.mean(axis=0)
        directions = principal_directions(centred)[:count]
        y = np.where(is_missing, y.mean(axis=0) + centred @ directions.T @ directions, y)
    return y
