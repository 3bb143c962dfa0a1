"""The weights, the folds and the searches that propose candidates, each alone."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, qmc

from jnll.fitting.folds import Folds
from jnll.fitting.numbers.candidates.angle import turns_along_tree
from jnll.fitting.stacking import least_squares_weights, likeliest_weights, median_shares, stacking_weights
from jnll.gp.edges.search import likeliest_partition
from jnll.gp.validation import FOLDS


def test_candidates_that_each_explain_some_runs_get_their_share_of_them():
    """The bootstrap's weights are then Dirichlet, whose mean is that share."""
    likelihoods = np.repeat(np.eye(3), [100, 60, 40], axis=1) * np.random.default_rng(0).uniform(0.1, 9, 200)
    np.testing.assert_allclose(likeliest_weights(likelihoods, np.ones(200)), [0.5, 0.3, 0.2])
    np.testing.assert_allclose(stacking_weights(likelihoods, np.ones(200)), [0.5, 0.3, 0.2], atol=0.02)
    np.testing.assert_allclose(likeliest_weights(likelihoods, 1.0 * (np.arange(200) >= 100)), [0, 0.6, 0.4])


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.floats(0.2, 0.8))
def test_the_weights_have_the_highest_log_score(seed, share):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=300) + 3 * (rng.random(300) < share)
    likelihoods = norm.pdf(y, np.array([[0.0], [3.0]]))
    best = scipy.optimize.minimize_scalar(lambda w: -np.log([1 - w, w] @ likelihoods).sum(), bounds=(0, 1)).x
    assert likeliest_weights(likelihoods, np.ones(300))[1] == pytest.approx(best, abs=1e-4)


def test_a_worse_candidate_gets_nothing_and_a_copy_gains_nothing():
    y = np.random.default_rng(0).normal(size=100)
    right, wrong, other = norm.pdf(y), norm.pdf(y, 0, 5), norm.pdf(y, 0.2)
    assert stacking_weights(np.array([right, wrong]), np.ones(100)).tolist() == [1, 0]
    alone, copied = (likeliest_weights(np.array(one), np.ones(100)) for one in ([other, wrong], [other, other, wrong]))
    assert copied[:2].sum() == pytest.approx(alone[0], abs=1e-6)


def test_the_shares_give_the_median_to_first_order():
    weights, scales, centres = np.array([0.6, 0.3, 0.1]), np.array([1.0, 0.2, 4.0]), np.array([1e-3, -2e-3, 5e-3])
    median = scipy.optimize.brentq(lambda y: weights @ norm.cdf(y, centres, scales) - 0.5, -1, 1, xtol=1e-15)
    assert median_shares(weights, scales) @ centres == pytest.approx(median, rel=1e-4)


@settings(max_examples=20)
@given(st.integers(0, 10**6), st.floats(0.5, 2))
def test_independent_errors_are_weighed_by_their_precisions(seed, ratio):
    residuals = np.array([1, ratio])[:, None, None] * np.random.default_rng(seed).normal(size=(2, 60, 200))
    assert least_squares_weights(residuals)[0] == pytest.approx(ratio**2 / (1 + ratio**2), abs=0.03)


def test_a_candidate_with_the_same_errors_but_larger_gets_nothing():
    residuals = np.random.default_rng(0).normal(size=(30, 20))
    assert least_squares_weights(np.array([2 * residuals, residuals])).tolist() == [0, 1]


def test_folds_share_out_the_extremes_and_keep_repeats_together():
    x, y = qmc.LatinHypercube(3, rng=0).random(40), np.random.default_rng(0).normal(size=40)
    x[[7, 9]] = x[3]
    folds = Folds.of(x, y).labels(FOLDS)
    assert folds[3] == folds[7] == folds[9] and len(set(folds[np.argsort(y)[-FOLDS:]])) == FOLDS


SHAPES = {
    "three modes": lambda a, b, c: (
        np.min(modes := [1 + 4 * a**2 + c, 0.5 + 6 * b**3, 2.4 - c], 0),
        np.argmin(modes, 0),
    ),
    "stairs": lambda a, b, c: ((stair := np.floor(2 * a + 2 * b**2)) + 0.3 * c, stair.astype(int)),
    "a small jump": lambda a, b, c: (3 * a + b * c - (beyond := a > 0.55 + 0.3 * b**2), beyond.astype(int)),
}


def partition_of(x, y):
    w = (x - x.mean(axis=0)) / x.std(axis=0) / x.shape[1] ** 0.5
    return likeliest_partition(w, (y - y.mean()) / y.std(), np.ones(len(y), bool), np.zeros(len(y)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("seed", "rows"), [(0, 80), (1, 80), (2, 300)])
def test_the_search_finds_each_runs_regime(shape, seed, rows):
    x = qmc.LatinHypercube(3, rng=seed).random(rows)
    y, true = SHAPES[shape](*x.T)
    found = partition_of(x, y)
    agreeing = sum(np.bincount(true[found.sides == side]).max() for side in set(found.sides))
    assert agreeing >= 0.96 * rows and len(set(found.sides)) == len(set(true)) and found.evidence > 0.5


@pytest.mark.parametrize("seed", range(3))
def test_it_finds_no_evidence_in_a_smooth_output_and_sets_a_lone_run_aside(seed):
    x = qmc.LatinHypercube(3, rng=seed).random(60)
    y = np.sin(3 * x[:, 0]) + x[:, 1] ** 2 + 0.5 * x[:, 2]
    assert partition_of(x, y).evidence <= 0
    assert np.flatnonzero(partition_of(x, y + 5 * (np.arange(60) == 7)).is_stray).tolist() == [7]


@pytest.mark.parametrize("seed", range(3))
def test_an_angle_of_several_turns_is_unwrapped(seed):
    x = qmc.LatinHypercube(2, rng=seed).random(80)
    phases = 1.5 * x[:, 0] + 0.8 * x[:, 1] ** 2
    unwrapped = phases % 1 + turns_along_tree(x / x.std(axis=0), phases % 1)
    assert np.ptp(unwrapped - phases) < 1e-12
