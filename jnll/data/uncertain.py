"""`Uncertain`: how the inputs scatter."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from itertools import compress
from numbers import Real
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from jnll.data.arrays import find_columns, listing
from jnll.data.categories import Levels, labelled
from jnll.data.copula import Ranks, normal_correlation, reach
from jnll.data.distributions import Given, marginal_of
from jnll.data.space import even_points
from jnll.errors import InputError, require_count

__all__ = ["Uncertain"]

LEAST_EIGENVALUE = 1e-10  # of a correlation matrix that can be factorised
EDGE = 1e-12  # keeps a Sobol point off the faces of its cube, where a normal score is infinite


class Uncertain:
    """The joint distribution of some named inputs, in the user's units.

    Args:
        inputs: for each name, one of
            a text: `normal`, `lognormal`, `gumbel` or `weibull` with the variable's own `mean` and `std`,
            `uniform(low, high)` or `triangular(low, mode, high)`;
            a frozen `scipy.stats` distribution;
            a number, at which the input is held;
            labels, as a list if they are equally likely, or as `{label: share}`.
        correlation: Spearman's, as `{(name, other): number}`. The inputs are joined by a Gaussian copula.

    `names` and `sample` are public. The other attributes serve jnll's own code, and may change.

    >>> inputs = Uncertain({"load": "gumbel(mean=5e4, std=7.5e3)", "span": 40})
    >>> inputs.sample(4096).mean(axis=0).round(-1)
    array([5.e+04, 4.e+01])
    """

    def __init__(self, inputs: Mapping[str, Given], correlation: Mapping[tuple[str, str], float] | None = None) -> None:
        if not isinstance(inputs, Mapping) or not inputs or not all(isinstance(name, str) for name in inputs):
            raise InputError('Uncertain takes distributions by name, as in {"wall": "normal(mean=4, std=0.1)"}.')
        self.names = tuple(inputs)
        self.marginals = tuple(marginal_of(name, given) for name, given in inputs.items())
        self.varying = [j for j, marginal in enumerate(self.marginals) if not marginal.is_held]
        self.correlation = self._normal_correlation(correlation or {})

    @classmethod
    def read(cls, path: str | os.PathLike) -> "Uncertain":
        """From a TOML file: `name = "text"` under `[inputs]`, and `name.other = 0.3` under `[correlation]`."""
        try:
            found = tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path} as TOML: {error}") from None
        if unknown := found.keys() - {"inputs", "correlation"}:
            raise InputError(f"{path} has the unknown key {unknown.pop()!r}. The inputs go under [inputs].")
        return cls(found.get("inputs", {}), pairs_of(found.get("correlation", {})))

    def sample(self, count: int, seed: int = 0) -> np.ndarray:
        """`(count, n)` evenly spread draws, in the order of `names`. With labels, it is an array of objects."""
        require_count("count", count)
        return labelled(self.at(normal_points(count, len(self.varying), seed)[:count] @ self.root.T), self.levels)

    def __repr__(self) -> str:
        return f"Uncertain({listing(self.names)})"

    def at(self, scores: np.ndarray) -> np.ndarray:
        """`(rows, n)` from the normal scores `(rows, varying)` of the inputs, with labels as their codes."""
        whole = np.zeros((len(scores), len(self.names)))
        whole[:, self.varying] = scores
        return np.column_stack([marginal.at(own) for marginal, own in zip(self.marginals, whole.T, strict=True)])

    @property
    def root(self) -> np.ndarray:
        return np.linalg.cholesky(self.correlation)

    @property
    def levels(self) -> Levels:
        levels = tuple(marginal.labels for marginal in self.marginals)
        return levels if any(levels) else ()

    def _normal_correlation(self, spearman: Mapping[tuple[str, str], float]) -> np.ndarray:
        """The copula's correlation matrix, among the normal scores of the inputs that vary."""
        matrix = np.eye(len(self.names))
        if not isinstance(spearman, Mapping):
            raise InputError('correlation must map pairs of names to numbers, as in {("load", "wall"): 0.3}.')
        for pair, value in spearman.items():
            i, j = self._correlated(pair)
            subject = f"The correlation of {' and '.join(pair)}"
            if not isinstance(value, Real) or not -1 < float(value) < 1:
                raise InputError(f"{subject} must lie between -1 and 1, not {value!r}.")
            ranks = Ranks.of(self.marginals[i]), Ranks.of(self.marginals[j])
            least, most = reach(*ranks)
            if not least < float(value) < most:
                raise InputError(
                    f"{subject} cannot be {value:g}. Their distributions allow only {least:.3g} to {most:.3g}."
                )
            normal = normal_correlation(*ranks, float(value))
            if matrix[i, j] not in (0, normal):
                raise InputError(f"{subject} is given twice, with different numbers.")
            matrix[i, j] = matrix[j, i] = normal
        if np.linalg.eigvalsh(matrix)[0] < LEAST_EIGENVALUE:
            names = listing(list(compress(self.names, np.count_nonzero(matrix, axis=1) > 1)))
            raise InputError(
                f"The correlations among {names} are impossible together: their matrix is not positive definite."
            )
        return matrix[np.ix_(self.varying, self.varying)]

    def _correlated(self, pair: Sequence[str]) -> list[int]:
        if not isinstance(pair, tuple) or len(pair) != 2 or not all(isinstance(name, str) for name in pair):
            raise InputError(f'A correlation belongs to two names, as in ("load", "wall"), not {pair!r}.')
        columns = find_columns(pair, self.names)
        if columns[0] == columns[1] or not set(columns) <= set(self.varying):
            raise InputError(f"A correlation needs two different inputs that vary, not {' and '.join(pair)}.")
        return columns


def pairs_of(nested: Mapping[str, Mapping[str, float]]) -> dict[tuple[str, str], float]:
    """Correlations as TOML holds `load.wall = 0.3`."""
    if not isinstance(nested, Mapping) or not all(isinstance(others, Mapping) for others in nested.values()):
        raise InputError("Write each correlation as name.other = 0.3, under [correlation].")
    return {(name, other): value for name, others in nested.items() for other, value in others.items()}


def normal_points(count: int, n: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points of n standard normal variables: `count` of them, rounded up to a power of two."""
    return ndtri(even_points(count, max(n, 1), seed).clip(EDGE, 1 - EDGE))[:, :n]
