"""Stacking of predictive distributions (Yao, Vehtari, Simpson and Gelman, 2018).

The weights are those under which the mixture gives the held-out runs the highest log score. Few runs make them noisy,
so they are averaged over a Bayesian bootstrap.
"""

import numpy as np

from jnll.numerics.arrays import TINY, Array, repeat, xp

ITERATIONS = 60  # of expectation-maximisation
REPLICATES = 32  # of the bootstrap
LEAST_WEIGHT = 0.05  # a part with less lies outside the 90 % interval, and is not worth a longer prediction


def likeliest_weights(likelihoods: Array, counts: Array) -> Array:
    """`(..., K)`, from each candidate's likelihood of each run `(K, rows)`, and what the runs count `(..., rows)`.

    >>> likeliest_weights(np.array([[1.0, 1, 1, 0], [0, 0, 0, 1]]), np.ones(4))
    array([0.75, 0.25])
    """
    shares = counts / (counts.sum(axis=-1, keepdims=True) + TINY)

    def improved(_: Array, weights: Array) -> Array:
        return weights * (shares / (weights @ likelihoods + TINY) @ likelihoods.T)

    return repeat(ITERATIONS, improved, xp.ones_like(shares @ likelihoods.T), reads=(likelihoods, shares))


def stacking_weights(likelihoods: Array, counts: Array) -> Array:
    """As `likeliest_weights`, averaged over the bootstrap and without the least of them."""
    replicates = np.random.default_rng(0).exponential(size=(REPLICATES, counts.shape[-1]))
    weights = likeliest_weights(likelihoods, counts[..., None, :] * replicates).mean(axis=-2)
    weights = xp.where(weights < xp.minimum(LEAST_WEIGHT, weights.max(axis=-1, keepdims=True)), 0, weights)
    return weights / weights.sum(axis=-1, keepdims=True)


def median_shares(weights: Array, scales: Array) -> Array:
    """`(..., K)` shares of the parts' medians that give the mixture's own, to first order in the gaps between them.

    >>> median_shares(np.array([0.5, 0.5]), np.array([1.0, 3.0]))
    array([0.75, 0.25])
    """
    densities = xp.where(weights > 0, weights / scales, 0)
    return densities / densities.sum(axis=-1, keepdims=True)
