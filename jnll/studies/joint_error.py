"""A model's prediction and its error at one point, as one normal distribution over several outputs."""

from collections.abc import Sequence
from functools import reduce

import jax.numpy as jnp
import numpy as np
from flax import struct
from scipy.stats import norm, rankdata

from jnll.model.model import Model
from jnll.model.predictive import NORMAL_DEVIATION
from jnll.model.predictor import Predictor
from jnll.model.weighted_sum import WeightedSum
from jnll.numerics.arrays import Array

BELIEF = 0.9  # in the correlation of the held-out residuals


class JointNormal(struct.PyTreeNode):
    """The outputs are `mean + ξ @ factor + mixture.remainder × η`, for standard normal ξ and η."""

    mixture: WeightedSum
    correlation_root: Array  # (parts, parts) between the errors of the mixture's parts

    @classmethod
    def of(cls, model: Model, outputs: np.ndarray) -> "JointNormal":
        mixture = model.predictor
        if model.is_field and isinstance(mixture, WeightedSum):
            return cls(mixture.outputs(outputs), np.eye(len(mixture.parts)))
        fits = [model[j] for j in outputs.tolist()]
        return cls(WeightedSum.of([fit.predictor for fit in fits], np.eye(len(fits))), _correlation_root(fits))

    def __call__(self, x: Array) -> tuple[Array, Array]:
        """The mean `(outputs,)` and the factor `(parts, outputs)`."""
        means, deviations = zip(*(_moments(part, x) for part in self.mixture.parts), strict=True)
        factor = self.correlation_root * jnp.stack(deviations) @ self.mixture.weights
        return self.mixture.combined(x, list(means)), factor


def _moments(predictor: Predictor, x: Array) -> tuple[Array, Array]:
    if not predictor.knows_its_error:
        return predictor.mean(x), jnp.zeros(())
    found = predictor.predictive(x)
    return found.prediction, NORMAL_DEVIATION * found.local_scale


def _correlation_root(fits: Sequence[Model]) -> np.ndarray:
    """Outputs that are missed alike are no independent witnesses."""
    is_comparable = [
        fit.diagnostics.held_out_rows is not None and len(fit.samples) == len(fits[0].samples) for fit in fits
    ]
    comparable = [fit.diagnostics for fit, is_so in zip(fits, is_comparable, strict=True) if is_so]
    correlation = np.eye(len(fits))
    if len(comparable) > 1:
        rows = reduce(np.intersect1d, (np.asarray(found.held_out_rows) for found in comparable))
        ranks = rankdata([found.residuals_of(rows) for found in comparable], axis=1)
        of_normal_scores = np.nan_to_num(np.corrcoef(norm.ppf(ranks / (len(rows) + 1))))
        correlation[np.ix_(is_comparable, is_comparable)] = BELIEF * of_normal_scores
        np.fill_diagonal(correlation, 1)
    return np.linalg.cholesky(correlation).T
