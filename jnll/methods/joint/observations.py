"""The numbers that a fit has to explain: each row's value, and those of its derivatives that are known."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jnll.data.samples import Samples, gradients_or_nan
from jnll.model.kernel import Readings


@dataclass(frozen=True)
class Observations:
    x: np.ndarray  # (rows, n)
    seen: np.ndarray  # (rows, 1 + n): the value, then the gradient, with NaN where not known

    @classmethod
    def of(cls, samples: Samples) -> "Observations":
        grad = np.where(np.ptp(samples.x, axis=0) > 0, gradients_or_nan(samples), np.nan)
        return cls(samples.x, np.column_stack([samples.y, grad]))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.seen)

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of each observation. Flat arrays list the observations row by row."""
        return np.nonzero(self.known)[0]

    @cached_property
    def columns(self) -> np.ndarray:
        return np.nonzero(self.known)[1]

    def values_only(self) -> "Observations":
        return Observations(self.x, np.column_stack([self.seen[:, 0], self.x * np.nan]))

    def first_rows(self, most: int, most_rows: int | None = None) -> "Observations":
        """As many whole rows as hold at most this many observations, but no fewer than five."""
        count = max(5, int(np.searchsorted(self.known.sum(axis=1).cumsum(), most, side="right")))
        count = min(count, most_rows or count)
        return self if count >= len(self.x) else Observations(self.x[:count], self.seen[:count])

    def thinned(self, most: int, rng: np.random.Generator) -> "Observations":
        """At most this many observations, spread over many rows: their values and some of their derivatives."""
        if len(self) <= most:
            return self
        rows = most // min(4, len(self) // len(self.x))
        x, seen = self.x[:rows], self.seen[:rows].copy()
        derivatives = np.argwhere(self.known[:rows, 1:])
        dropped = rng.permutation(derivatives)[most - len(x) :]
        seen[dropped[:, 0], 1 + dropped[:, 1]] = np.nan
        return Observations(x, seen)

    def through_link(
        self, jets: np.ndarray, slope: np.ndarray, bend: np.ndarray, part: slice = slice(None)
    ) -> Readings:
        """How each observation responds to the active coordinate s, by the chain rule.

        `jets` is `(s, ∇s)` per row, and `slope` and `bend` are the link's derivatives at s.
        """
        rows, columns = self.rows[part], self.columns[part]
        weights = np.zeros((len(rows), self.seen.shape[1]))
        weights[:, 0] = bend[rows] * jets[rows, columns]
        weights[np.arange(len(rows)), columns] = slope[rows]
        return Readings(rows, weights)
