"""Estimators of variance shares from pairs of points that have some inputs in common.

First and second order follow Saltelli (2002), totals Jansen (1999), and Shapley effects Goda (2021). Under
correlation, inputs are redrawn from their distribution given the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations, pairwise, permutations
from typing import NamedTuple

import numpy as np

from jnll.data.uncertain import normal_points


class Estimates(NamedTuple):
    """Each has a first axis for the outputs."""

    first: np.ndarray
    second: np.ndarray
    total: np.ndarray
    shapley: np.ndarray


@dataclass(frozen=True)
class PickFreeze:
    base: np.ndarray  # (pairs, n) normal scores
    other: np.ndarray  # independent of those
    precision: np.ndarray  # (n, n) of the scores
    ranks: np.ndarray  # (orders, n) each input's place in an order

    @classmethod
    def of(
        cls,
        correlation: np.ndarray,
        pairs: int,
        seed: int,
        orders: int = 60,  # of the inputs, each of which serves a block of the points
        few_inputs: int = 5,  # up to which all orders are used
    ) -> "PickFreeze":
        n, rng = len(correlation), np.random.default_rng(seed)
        base, other = (u @ np.linalg.cholesky(correlation).T for u in np.hsplit(normal_points(pairs, 2 * n, seed), 2))
        if n <= few_inputs:  # each order's reverse is used anyway
            ranks = rng.permutation([order for order in permutations(range(n)) if order[0] <= order[-1]])
            ranks = np.argsort(ranks, axis=1)
        else:
            ranks = np.array([rng.permutation(n) for _ in range(orders)])
        return cls(base, other, np.linalg.inv(correlation), ranks[:pairs])

    @staticmethod
    def set_count(correlation: np.ndarray) -> int:
        n = len(correlation)
        return 4 * n + _is_correlated(correlation) * n * (n - 1) // 2

    def scores(self) -> Iterator[np.ndarray]:
        """The sets of points `(pairs, n)`, in the order in which `estimates` takes their values."""
        n = self.base.shape[1]
        single = np.eye(n, dtype=bool)
        yield from (self.base, self.other)
        yield from (self._redrawn(is_redrawn) for is_redrawn in (*single, *~single))
        for ranks in (self.ranks, n - 1 - self.ranks):
            for count in range(1, n):
                yield np.vstack(
                    [self._redrawn(own < count, rows) for own, rows in zip(ranks, self._blocks, strict=True)]
                )
        if _is_correlated(self.precision):
            yield from (self._redrawn(~(single[i] | single[j])) for i, j in combinations(range(n), 2))

    def estimates(self, values: np.ndarray) -> Estimates:
        """From the values `(sets, pairs, outputs)`. An output that is constant has no shares."""
        n = self.base.shape[1]
        centred = values - values[:2].mean(axis=(0, 1))
        size = np.abs(centred[:2]).max(axis=(0, 1))
        varies = size > 1e-12 * np.abs(values[0, 0])
        centred = varies * centred / np.where(varies, size, 1)  # so that the squares stay in range
        centred /= np.where(varies, centred[:2].std(axis=(0, 1)), 1)
        (base, other), one_redrawn, one_kept, forwards, backwards, two_kept = np.split(
            centred, np.cumsum([2, n, n, n - 1, n - 1])
        )

        first = np.mean(base * (one_kept - other), axis=1).T
        total = np.mean((one_redrawn - base) ** 2, axis=1).T / 2
        if _is_correlated(self.precision):
            second = np.zeros((len(first), n, n))
            rows, columns = np.triu_indices(n, 1)
            closed = np.mean(base * (two_kept - other), axis=1).T
            second[:, rows, columns] = 2 * (closed - first[:, rows] - first[:, columns])
        else:
            second = (one_redrawn - base).transpose(2, 0, 1) @ (one_kept - other).T / len(base) * (1 - np.eye(n))
        shapley = sum(
            self._increments(np.concatenate([[base], path, [other]]), ranks)
            for path, ranks in ((forwards, self.ranks), (backwards, n - 1 - self.ranks))
        )
        shapley = shapley / np.where(varies, np.sum(shapley, axis=1), 1)[:, None]
        return Estimates(first, (second + second.mT) / 2, total, shapley)

    def _increments(self, path: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        """`(outputs, n)` what each input adds to the squared change, as the inputs are redrawn one after another."""
        steps = np.diff((path - path[0]) ** 2, axis=0)
        return np.sum(
            [steps[own][:, rows].sum(axis=1) for own, rows in zip(ranks, self._blocks, strict=True)], axis=0
        ).T

    def _redrawn(self, is_redrawn: np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """The base points with these inputs drawn anew, given the rest. Without correlation they are the other's."""
        scores = self.base[rows].copy()
        change = self.other[rows] - scores
        if _is_correlated(self.precision) and is_redrawn.any():
            own = self.precision[is_redrawn]
            change[:, is_redrawn] = np.linalg.solve(own[:, is_redrawn], own @ change.T).T
        scores[:, is_redrawn] += change[:, is_redrawn]
        return scores

    @property
    def _blocks(self) -> list[slice]:
        ends = np.linspace(0, len(self.base), len(self.ranks) + 1).astype(int)
        return [slice(*pair) for pair in pairwise(ends)]


def _is_correlated(matrix: np.ndarray) -> bool:
    return bool(np.count_nonzero(matrix) > len(matrix))
