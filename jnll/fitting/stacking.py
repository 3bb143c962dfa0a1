"""The weights of candidates, from their held-out runs. Few runs make them noisy, so they are averaged over a bootstrap.

Distributions are stacked (Yao, Vehtari, Simpson and Gelman, 2018): their weights are those under which the mixture
gives the held-out runs the highest log score. Predictions with places share one band, and are weighed by least squares.
"""

from collections.abc import Callable

import numpy as np
import scipy

from jnll.numerics.arrays import TINY, Array

ITERATIONS = 60  # of expectation-maximisation
REPLICATES = 32  # of the bootstrap
LEAST_WEIGHT = 0.05  # a part with less lies outside the 90 % interval, and only slows the prediction
UNEVENNESS = 1e3  # the weight of the equation that makes least-squares weights sum to 1


def likeliest_weights(likelihoods: Array, counts: Array) -> Array:
    """Mixture weights `(..., K)`, from each candidate's likelihood of each run `(K, rows)` and the runs' counts.

    >>> likeliest_weights(np.array([[1.0, 1, 1, 0], [0, 0, 0, 1]]), np.ones(4))
    array([0.75, 0.25])
    """
    shares = counts / (counts.sum(axis=-1, keepdims=True) + TINY)
    weights = np.ones_like(shares @ likelihoods.T)
    for _ in range(ITERATIONS):
        weights = weights * (shares / (weights @ likelihoods + TINY) @ likelihoods.T)
    return weights


def stacking_weights(likelihoods: Array, counts: Array) -> Array:
    """The mean of `likeliest_weights` over the bootstrap, with any weight under 5 % set to 0."""
    return _bootstrapped(lambda own: likeliest_weights(likelihoods, counts[..., None, :] * own), counts.shape[-1])


def least_squares_weights(residuals: Array) -> Array:
    """Weights `(K,)` that are positive, sum to 1, and give the least squares of the residuals `(K, rows, m)`.

    >>> least_squares_weights(np.array([[[1.0, -1]], [[-3, 3]]])).round(2)
    array([0.75, 0.25])
    """
    products = np.einsum("arm,brm->rab", residuals, residuals)

    def weights_for(counts: Array) -> Array:
        gram = np.tensordot(counts, products, 1)
        sizes, vectors = np.linalg.eigh(gram / (gram.diagonal().min() + TINY))
        system = np.vstack([np.sqrt(sizes.clip(0))[:, None] * vectors.T, np.full(len(gram), UNEVENNESS)])
        return scipy.optimize.nnls(system, np.append(np.zeros(len(gram)), UNEVENNESS))[0]

    return _bootstrapped(lambda replicates: np.array([weights_for(counts) for counts in replicates]), len(products))


def _bootstrapped(weights_for: Callable[[Array], Array], rows: int) -> Array:
    """The mean over a Bayesian bootstrap of the weights `(..., replicates, K)` for some counts `(replicates, rows)`."""
    weights = weights_for(np.random.default_rng(0).exponential(size=(REPLICATES, rows))).mean(axis=-2)
    weights = np.where(weights < np.minimum(LEAST_WEIGHT, weights.max(axis=-1, keepdims=True)), 0, weights)
    return weights / weights.sum(axis=-1, keepdims=True)


def median_shares(weights: Array, scales: Array) -> Array:
    """`(..., K)` shares of the parts' medians that give the mixture's own, to first order in the gaps between them.

    >>> median_shares(np.array([0.5, 0.5]), np.array([1.0, 3.0]))
    array([0.75, 0.25])
    """
    densities = np.where(weights > 0, weights / scales, 0)
    return densities / densities.sum(axis=-1, keepdims=True)
