"""A model's bounds as a unit cube."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from jnll.data.arrays import as_floats, input_index
from jnll.errors import InputError, require_count
from jnll.model.model import Model

Fixed = Mapping[Any, float] | None


@dataclass(frozen=True)
class Box:
    """An input that the model takes by its logarithm is spread evenly in that. A fixed one has no width."""

    lower: np.ndarray
    upper: np.ndarray
    logged: np.ndarray

    @classmethod
    def of(cls, model: Model, fixed: Fixed = None) -> "Box":
        if not isinstance(model, Model):
            raise InputError(f"This needs a model from jnll.fit or jnll.load, not {type(model).__name__}.")
        lower, upper = (np.array(side, float) for side in model.bounds)
        for name, value in (fixed or {}).items():
            j = input_index(model.names, name)
            low, high = model.bounds[0][j], model.bounds[1][j]
            if not low <= as_floats(value, f"The fixed {name}") <= high:
                raise InputError(f"{model.names[j]} is fixed at {value}, outside its bounds, {low:g} to {high:g}.")
            lower[j] = upper[j] = value
        return cls(lower, upper, np.asarray(model._surrogate.scaling.floor) > 0)

    @property
    def free(self) -> np.ndarray:
        return self.upper > self.lower

    def inputs(self, unit: np.ndarray) -> np.ndarray:
        plain = self._plain(self.lower) + unit * self._widths()
        return np.clip(np.exp(plain, where=self.logged, out=plain), self.lower, self.upper)

    def unit(self, x: np.ndarray) -> np.ndarray:
        return self.free * (self._plain(x) - self._plain(self.lower)) / np.where(self.free, self._widths(), 1)

    def stretch(self, x: np.ndarray) -> np.ndarray:
        """The derivative of each input by its unit coordinate."""
        return self._widths() * np.where(self.logged, x, 1)

    def _widths(self) -> np.ndarray:
        return self._plain(self.upper) - self._plain(self.lower)

    def _plain(self, x: np.ndarray) -> np.ndarray:
        return np.log(x, where=self.logged, out=np.array(x, float))


def even_points(count: int, n: int, seed: int) -> np.ndarray:
    """Scrambled Sobol points of the unit cube: `count` of them, rounded up to a power of two."""
    require_count("seed", seed, least=0)
    return qmc.Sobol(n, rng=np.random.default_rng(seed)).random_base2(int(np.ceil(np.log2(count))))
