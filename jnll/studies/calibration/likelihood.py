"""measured = model + its own error + a smooth discrepancy + noise, after Kennedy and O'Hagan (2001).

The last three are normal, and are integrated out. The sizes of the discrepancy and of any unknown noise are sampled
beside the inputs, evenly in their logarithms.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Self

import jax
import numpy as np
import scipy
from scipy.stats import norm, rankdata

from jnll.errors import InputError
from jnll.model.model import Model
from jnll.model.predictor import Predictor
from jnll.numerics.arrays import TINY
from jnll.studies.calibration.evidence import Evidence
from jnll.studies.calibration.noise import StatedNoise


@dataclass(frozen=True)
class Likelihood:
    """Of points `(rows, experiments, n)`, and of `sizes (rows, self.sizes)` in the unit cube."""

    evidence: Sequence[Evidence]
    model_error: np.ndarray  # (q, q) the covariance near the references
    gauges: dict[int, tuple[Predictor, int, float]]  # by entry: whose scale it follows, where, and its usual scale
    stated_noise: np.ndarray  # (q, q) its covariance, with 0 for the outputs that have none

    @classmethod
    def of(cls, model: Model, evidence: Sequence[Evidence], stated: StatedNoise, references: np.ndarray) -> Self:
        """`references (count, experiments, n)` are points that fit."""
        keys = jax.random.split(jax.random.key(0), (len(evidence), len(references)))
        errors = [
            np.vstack([one.errors(x, key, model.space) for x, key in zip(references, own, strict=True)])
            for one, own in zip(evidence, keys, strict=True)
        ]
        if not all(np.isfinite(own).all() for own in errors):
            raise InputError("The model overflows where it fits the measurement best. Narrow the prior, or add runs.")
        blocks = [own.T @ own / len(own) + one.interpolation for own, one in zip(errors, evidence, strict=True)]
        covariance = scipy.linalg.block_diag(*blocks)

        # One measured number leaves a wide posterior, over which the model's error varies.
        starts = np.cumsum([0, *(len(one.measured) for one in evidence)])
        single = {
            start: one
            for start, one in zip(starts, evidence, strict=False)
            if len(one.measured) == 1 and not model.is_field
        }
        gauges = {}
        for entry, one in single.items():
            ((predictor, (row,)),) = one.parts
            if predictor.knows_its_error:
                usual = np.sqrt(np.mean(predictor.predictive(references[:, row]).local_scale ** 2))
                gauges[entry] = predictor, row, float(usual) + TINY
        if len(single) > 1:
            entries = list(single)
            deviations = np.sqrt(covariance.diagonal()[entries])
            correlation = _correlation([model[one.name] for one in single.values()])
            covariance[np.ix_(entries, entries)] = np.outer(deviations, deviations) * correlation
        is_stated = [not np.isnan(stated.deviations[one.indices]).any() for one in evidence]
        pooling = scipy.linalg.block_diag(*(one.pooling * has for one, has in zip(evidence, is_stated, strict=True)))
        noise = stated.covariance(pooling, np.concatenate([one.indices for one in evidence]))
        return cls(evidence, covariance, gauges, noise)

    @property
    def sizes(self) -> int:
        return sum((one.noise is None) + 2 * bool(len(one.kernels)) for one in self.evidence)

    def __call__(self, x: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """The log likelihood, but for a constant."""
        return -np.add(*self.terms(x, sizes)) / 2

    def terms(
        self,
        x: np.ndarray,
        sizes: np.ndarray,
        jitter: float = 1e-10,  # of the variances
    ) -> tuple[np.ndarray, np.ndarray]:
        """The squared Mahalanobis distance, and the log determinant."""
        residuals = np.hstack([one.measured - one.predicted(x) for one in self.evidence])
        factors = np.ones(residuals.shape)
        for entry, (predictor, row, usual) in self.gauges.items():
            factors[:, entry] = predictor.predictive(x[:, row]).local_scale / usual
        covariance, start = factors[:, :, None] * self.model_error * factors[:, None] + self.stated_noise, 0
        for one, (noise, discrepancy, length) in zip(self.evidence, self.unpacked(sizes), strict=True):
            own, start = slice(start, start + len(one.measured)), start + len(one.measured)
            if not self.stated_noise[own, own].any():
                covariance[:, own, own] += noise[:, None, None] ** 2 * one.noise_shape
            if len(one.kernels):
                covariance[:, own, own] += discrepancy[:, None, None] ** 2 * one.kernels[length]
        np.einsum("rii->ri", covariance)[:] *= 1 + jitter
        roots = np.linalg.cholesky(covariance)
        for k in range(start):  # forward substitution, for all rows at once
            residuals[:, k] = (residuals[:, k] - np.vecdot(roots[:, k, :k], residuals[:, :k])) / roots[:, k, k]
        return np.sum(residuals**2, axis=1), 2 * np.log(np.einsum("rii->ri", roots)).sum(axis=1)

    def unpacked(
        self,
        sizes: np.ndarray,
        least_size: float = 1e-3,  # of an unknown noise or a discrepancy, over the output's spread. The greatest is 1.
    ) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each output: the noise, the size of the discrepancy, and the index of its length."""
        columns, zeros, found = iter(sizes.T), np.zeros(len(sizes)), []
        for one in self.evidence:
            noise = one.spread * least_size ** next(columns) if one.noise is None else one.noise + zeros
            discrepancy = one.spread * least_size ** next(columns) if (count := len(one.kernels)) else zeros
            length = np.minimum(count * next(columns), count - 1).astype(int) if count else zeros
            found.append((noise, discrepancy, length))
        return found


def _correlation(
    fits: Sequence[Model],
    shrinkage: float = 0.9,  # the factor on the correlations, which a few residuals overstate
) -> np.ndarray:
    """The correlation of some outputs' errors, from the normal scores of their held-out residuals."""
    is_comparable = [
        fit.diagnostics.held_out_rows is not None and len(fit.samples) == len(fits[0].samples) for fit in fits
    ]
    comparable = [fit.diagnostics for fit, is_so in zip(fits, is_comparable, strict=True) if is_so]
    correlation = np.eye(len(fits))
    if len(comparable) > 1:
        rows = reduce(np.intersect1d, (np.asarray(found.held_out_rows) for found in comparable))
        ranks = rankdata([found.residuals_of(rows) for found in comparable], axis=1)
        of_normal_scores = np.nan_to_num(np.corrcoef(norm.ppf(ranks / (len(rows) + 1))))
        correlation[np.ix_(is_comparable, is_comparable)] = shrinkage * of_normal_scores
        np.fill_diagonal(correlation, 1)
    return correlation
