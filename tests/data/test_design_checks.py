import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jnll.data.blind_spots import BlindSpots, are_clustered
from jnll.data.space import Space, sampled_in_logs
from jnll.data.ties import find_ties, ties_in_words
from jnll.data.wild import wild_values

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("rows", [10, 20, 100])
def test_logs_need_clear_evidence(rows):
    unit = np.random.default_rng(0).random((rows, 4000))
    assert sampled_in_logs(0.05 + unit).mean() < 0.003
    assert sampled_in_logs(1e4**unit).mean() > (0.9 if rows > 10 else 0.5)


@settings(max_examples=60)
@given(seeds, st.integers(8, 60), st.integers(1, 12))
def test_random_designs_are_not_thin(seed, rows, n):
    x = np.random.default_rng(seed).random((rows, n))
    spots = BlindSpots.of(x, None)
    assert not (spots.thin or len(find_ties(x)[0]) or are_clustered(x)) and not spots.variance(x[::-1, ::-1]).any()


def test_rounded_ties_come_apart_in_round_numbers():
    rng = np.random.default_rng(0)
    shares, free = (100 * rng.dirichlet(np.ones(3), 40)).round(), rng.random((40, 2))
    x = np.column_stack([shares, free, 2 * free[:, 0] + 3])
    assert sorted(ties_in_words(*find_ties(x), "abcdef")) == ["a + b + c = 100", "d - 0.5 f = -1.5"]


@given(seeds)
def test_points_of_a_tied_space_are_valid(seed):
    rng = np.random.default_rng(seed)
    ties, inside = rng.normal(size=(2, 5)), rng.uniform(0.3, 0.7, 5)
    x = Space(np.zeros(5), np.ones(5), np.zeros(5, bool), ties, ties @ inside).inputs(rng.random((20, 5)))
    assert x.min() >= 0 and x.max() <= 1 and abs((x - inside) @ ties.T).max() < 1e-8


def test_centre_points_do_not_tell_curvatures_apart_but_gradients_do():
    x = np.vstack([np.indices((2, 2, 2, 2)).reshape(4, -1).T, np.full(4, 0.5)])
    assert BlindSpots.of(x, None).variance(np.array([0.5, 0, 0, 1])) > 0.5
    assert not BlindSpots.of(x, np.ones_like(x)).curvature.any()


def test_wild_values_lie_beyond_a_gap():
    rng = np.random.default_rng(0)
    assert wild_values(np.r_[10 + rng.random(20), 1e30, -1e6]).nonzero()[0].tolist() == [20, 21]
    for y in (np.exp(8 * rng.normal(size=(200, 30))), rng.normal(size=(200, 8)), np.eye(30)):
        assert not any(wild_values(one).any() for one in y)
