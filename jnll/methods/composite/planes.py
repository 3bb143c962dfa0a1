"""Ridge regression with its leave-one-out misses, for many outputs at once."""

import numpy as np

RIDGES = np.logspace(-8, 2, 21)  # per row, for inputs of deviation 1


def planes(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Slopes `(n, m)`, offsets `(m,)` and the misses `(rows, m)` of rows left out. Each output gets its best ridge."""
    size = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    left, singular, right = np.linalg.svd((x - x.mean(axis=0)) / size, full_matrices=False)
    centred = y - y.mean(axis=0)
    along, slopes, misses = left.T @ centred, np.zeros((x.shape[1], y.shape[1])), centred * len(y) / (len(y) - 1)
    for ridge in len(x) * RIDGES:
        kept = singular**2 / (singular**2 + ridge)
        left_out = (centred - left * kept @ along) / (1 - 1 / len(x) - left**2 @ kept + 1e-12)[:, None]
        better = np.sum(left_out**2, axis=0) < np.sum(misses**2, axis=0)
        misses[:, better] = left_out[:, better]
        slopes[:, better] = right.T * (singular / (singular**2 + ridge)) @ along[:, better] / size[:, None]
    return slopes, y.mean(axis=0) - x.mean(axis=0) @ slopes, misses
