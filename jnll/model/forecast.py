"""A model's prediction and its error at one traced point, as one normal distribution over all outputs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array
from scipy.stats import norm, rankdata

from jnll.model.belief import parts_of
from jnll.model.model import Model
from jnll.model.spread import ResidualSpread

LEVEL = 0.8  # of the interval that the normal distribution is matched to
ALIKE = 0.9  # how far the correlation of the held-out misses is believed


class Forecast(struct.PyTreeNode):
    """The outputs are `mean + ξ @ factor + remainder η`, for standard normal ξ and η."""

    parts: tuple[tuple[Any, Any], ...]  # each a surrogate and its spread, or None
    mixing: Any  # (parts, parts) a root of the correlation between their errors
    loadings: Any  # (parts, outputs)
    plane: Any  # (n, outputs)
    offset: Any  # (outputs,)
    remainder: Any  # (outputs,)

    @classmethod
    def of(cls, model: Model, outputs: list[int]) -> "Forecast":
        basis, n = getattr(model, "_basis", None), len(model.names)
        parts = parts_of(model) if basis else [model[j] for j in outputs]
        pairs, zeros = tuple((part._surrogate, part._spread) for part in parts), np.zeros(len(outputs))
        if basis is None:
            return cls(pairs, _mixing(parts), np.eye(len(parts)), np.zeros((n, len(parts))), zeros, zeros)
        arrays = (array[..., outputs] for array in (basis.loadings, basis.plane, basis.offset, basis.remainder))
        return cls(pairs, np.eye(len(parts)), *arrays)

    @property
    def knows_its_error(self) -> bool:
        return all(spread is not None for _, spread in self.parts)

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The mean `(outputs,)` and the factor `(parts, outputs)`."""
        values = jnp.stack([surrogate.predict(x) for surrogate, _ in self.parts])
        deviations = jnp.stack([_deviation(*part, x) for part in self.parts])
        mean = values @ self.loadings + self.parts[0][0].scaling.forward(x) @ self.plane + self.offset
        return mean, self.mixing * deviations @ self.loadings


def _deviation(surrogate: Any, spread: Any, x: Array) -> Array:
    if spread is None:
        return jnp.zeros(())
    level = min(LEVEL, spread.highest_level) if isinstance(spread, ResidualSpread) else LEVEL
    return jnp.diff(spread.interval(surrogate, x, jnp.asarray(level)))[0] / (2 * float(norm.ppf((1 + level) / 2)))


def _mixing(parts: Any) -> np.ndarray:
    """Outputs that are missed alike are no independent witnesses."""
    found = [part.diagnostics for part in parts]
    known = [
        j
        for j, one in enumerate(found)
        if one.held_out_rows is not None and len(parts[j].samples) == len(parts[0].samples)
    ]
    correlation = np.eye(len(parts))
    if len(known) > 1:
        rows = sorted(set.intersection(*(set(found[j].held_out_rows.tolist()) for j in known)))
        misses = [np.diff(found[j].held_out)[np.isin(found[j].held_out_rows, rows), 0] for j in known]
        scores = norm.ppf(rankdata(misses, axis=1) / (len(rows) + 1))
        correlation[np.ix_(known, known)] = ALIKE * np.nan_to_num(np.corrcoef(scores))
        np.fill_diagonal(correlation, 1)
    return np.linalg.cholesky(correlation).T
