"""Between two nearby runs, the trapezoid rule predicts the change in the value from the gradients at both ends."""

from itertools import compress

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.repeats import in_unit_box
from jnll.data.samples import Samples, gradients_or_nan
from jnll.data.space import sampled_in_logs

NEIGHBOURS = 3


class Pairs:
    """The change in value between neighbours, and each gradient column's share in it."""

    def __init__(self, samples: Samples, given: np.ndarray, missing: np.ndarray) -> None:
        logged = sampled_in_logs(samples.x, evidence=0)
        plain = np.log(samples.x, where=logged, out=samples.x.copy())
        unit = in_unit_box(plain)
        nearest = np.argsort(cdist(unit, unit), axis=1)[:, 1 : 1 + NEIGHBOURS]
        pairs = np.column_stack([np.repeat(np.arange(len(unit)), NEIGHBOURS), nearest.ravel()])
        a, b = np.unique(np.sort(pairs), axis=0).T

        change = (samples.y[b] - samples.y[a]) / np.ptp(samples.y)
        weights = 1 / np.sqrt(change**2 + np.median(change**2) + 1e-12)  # so that no few pairs decide
        x, grad = samples.x[:, given], gradients_or_nan(samples)[:, given] / np.ptp(samples.y)
        by_plain = grad * np.where(logged[given], x, 1)
        logs = np.log(np.where(x.min(axis=0) > 0, x, 1))

        self.rows, self.names = len(unit), list(compress(samples.names, given))
        self.unit, self.y, self.widths, self.log_widths = unit, samples.y, np.ptp(x, axis=0), np.ptp(logs, axis=0)
        self.unknown = np.linalg.qr(weights[:, None] * (unit[b] - unit[a])[:, missing])[0]
        self.change = self.projected(weights * change)
        self.steps, self.means = weights[:, None] * (x[b] - x[a]), (grad[a] + grad[b]) / 2
        along = weights[:, None] * (plain[b] - plain[a])[:, given]
        self.terms = self.projected(along * (by_plain[a] + by_plain[b]) / 2)
        # If a gradient changes steadily between two runs, the trapezoid rule is wrong by at most this.
        self.doubt = np.sum((along * (by_plain[b] - by_plain[a]) / 2) ** 2)
        self.log_terms = self.projected(weights[:, None] * (logs[b] - logs[a]) * self.means)

    def projected(self, columns: np.ndarray) -> np.ndarray:
        """The columns `(pairs, ...)`, less any part that the inputs without a gradient could explain."""
        return columns - self.unknown @ (self.unknown.T @ columns)

    def misfit(self, predicted: np.ndarray) -> float:
        return float(np.sum((self.change - predicted) ** 2)) + 1e-300
