"""The neighbourhood of the best run, and the search that keeps to it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import pdist

import jnll
from jnll.data.ranges import declared_space
from jnll.studies.neighbourhood import Neighbourhood

MIXED = declared_space({"a": (2, 6), "b": (0.1, 10, "log"), "plies": range(1, 9), "kind": ["x", "y", "z"]})[1]
LINE = declared_space({"a": (0, 10)})[1]


def test_it_shrinks_as_runs_gather_but_not_for_repeats():
    runs = np.arange(11.0)[:, None]
    radius = Neighbourhood.around(runs[0], runs, LINE).radius
    assert radius == pytest.approx(0.7 * 0.2)
    assert Neighbourhood.around(runs[0], runs / 4, LINE).radius == pytest.approx(radius / 4)
    assert Neighbourhood.around(runs[0], np.repeat(runs, 9, axis=0), LINE).radius == pytest.approx(0.7 * 0.6)
    assert Neighbourhood.around(runs[0], 0 * runs, LINE).radius > 0


def test_the_discount_starts_at_the_edge_and_is_bounded():
    near = Neighbourhood(LINE, np.zeros(1), 0.1)
    np.testing.assert_allclose(np.exp(near.log_discount(np.array([[0.0], [1], [1.5], [9]]))), [1, 1, 1.5**10, 1e3])


@settings(max_examples=20)
@given(st.integers(0, 1000))
def test_designs_drawn_in_are_inside_and_keep_their_discrete_inputs(seed):
    x = MIXED.inputs(np.random.default_rng(seed).random((40, 4)))
    near = Neighbourhood.around(x[0], x, MIXED)
    drawn, inside = near.drawn_in(x), near.log_discount(x) == 0
    assert near.log_discount(drawn).max() < 1e-9 and not inside.all()
    np.testing.assert_array_equal(drawn[:, 2:], x[:, 2:])
    np.testing.assert_allclose(drawn[inside], x[inside])


def test_a_rough_model_spends_no_run_on_a_corner_or_a_repeat():
    x = jnll.design(dict.fromkeys("abc", (0, 1)), 20)
    model = jnll.fit(x, np.sum((x - 0.4) ** 2 + 0.1 * np.sin(25 * x), axis=1), bounds=(0, 1))
    batch = jnll.suggest(model, 4, minimize=True)
    assert np.all(abs(batch - 0.5).min(axis=1) < 0.4) and pdist(batch).min() > 0.05


def test_once_a_dip_is_spent_the_search_moves_on():
    rng = np.random.default_rng(0)
    x = np.vstack([0.2 + 0.01 * rng.normal(size=(10, 3)), 0.45 * rng.random((14, 3))])
    model = jnll.fit(x, -np.exp(-30 * np.sum((x - 0.2) ** 2, axis=1)) + 0.01 * rng.normal(size=24), bounds=(0, 1))
    assert jnll.suggest(model, 4, minimize=True).max() > 0.5
