import numpy as np
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist, pdist

import jnll
from benchmarks.cases import FORMULAS
from tests.support import PEAK, cube, error

BOREHOLE, R0 = FORMULAS["borehole"], jnll.problems.r0


def test_designs_give_the_wanted_output_and_are_spread(borehole_model):
    designs = jnll.sample_level_set(borehole_model, 80, 20)
    np.testing.assert_allclose(BOREHOLE.evaluate(designs)[0], 80, rtol=0.01)
    unit = (designs - BOREHOLE.lower) / (BOREHOLE.upper - BOREHOLE.lower)
    assert unit.min() >= 0 and unit.max() <= 1 and pdist(unit).min() > 0.6


def test_a_closed_level_set_is_sampled_all_round(peak_model):
    designs = jnll.sample_level_set(peak_model, 0.8, 16, fixed={"x3": 0.1})
    np.testing.assert_allclose(PEAK.evaluate(designs)[0], 0.8, rtol=0.01)
    angles = np.sort(np.arctan2(designs[:, 1] + 0.06, designs[:, 0] - 0.2))
    assert (designs[:, 2] == 0.1).all() and np.diff(angles, append=angles[0] + 2 * np.pi).max() < 0.9


def test_a_value_that_the_link_takes_twice():
    valley = cube(lambda x: (x[0] + x[1] + x[2]) ** 2)
    sums = jnll.sample_level_set(jnll.fit(valley.sample(60), method=jnll.ActiveSubspace()), 1.0, 10).sum(axis=1)
    np.testing.assert_allclose(abs(sums), 1, atol=0.01)
    assert 3 <= np.sum(sums > 0) <= 7


@pytest.mark.parametrize(
    ("value", "fixed", "cause"),
    [
        (2, None, r"ranges from 0\.0\d* to (0\.99|1)"),
        (0.5, {"x9": 0}, "no column named 'x9'"),
        (0.5, {"x1": 7}, "outside its bounds"),
        (0.5, {0: 0, 2: 0}, "Only 2 different designs"),
    ],
)
def test_impossible_designs(peak_model, value, fixed, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.sample_level_set(peak_model, value, 5, fixed=fixed)


def test_extremes(peak_model, borehole_model):
    top = jnll.maximize(peak_model)
    np.testing.assert_allclose(top.x, [0.2, -0.06, 0], atol=0.02)
    assert top.interval[0] < top.value < top.interval[1] and abs(top.value - 1) < 0.005
    widths = BOREHOLE.upper - BOREHOLE.lower
    true = optimize.minimize(
        lambda u: BOREHOLE.evaluate(BOREHOLE.lower + u * widths)[0], np.full(8, 0.5), bounds=[(0, 1)] * 8
    )
    np.testing.assert_allclose(BOREHOLE.evaluate(jnll.minimize(borehole_model).x)[0], true.fun, rtol=0.01)


@pytest.mark.parametrize(("fixture", "problem"), [("r0_model", R0), ("borehole_model", BOREHOLE)])
def test_importance_matches_scipy_on_the_true_function(request, fixture, problem):
    inputs = [stats.uniform(low, high - low) for low, high in zip(problem.lower, problem.upper, strict=True)]
    true = stats.sobol_indices(func=lambda x: problem.evaluate(x.T)[0][None], n=4096, dists=inputs, rng=0).total_order
    np.testing.assert_allclose(jnll.importance(request.getfixturevalue(fixture)), true / true.sum(), atol=0.01)


def test_output_distribution(r0_model):
    runs = R0.sample(3000, seed=3)
    found = jnll.output_distribution(r0_model, runs.x)
    expected = runs.y.mean(), runs.y.std(), np.quantile(runs.y, 0.9), np.mean(runs.y > 1)
    np.testing.assert_allclose([found.mean, found.std, found.quantile(0.9), found.chance_above(1)], expected, rtol=0.02)
    with pytest.warns(jnll.JnllWarning, match="1 of 1 rows lie outside"):
        jnll.output_distribution(r0_model, R0.upper * 1.1)


def test_suggestions_fill_the_gap_and_cut_the_error():
    runs = PEAK.sample(60)
    lopsided = runs[runs.x[:, 0] < -0.2][:22]
    before = jnll.fit(lopsided, bounds=(-1, 1))
    x = jnll.suggest(before, 8)
    assert np.sum(x[:, 0] > 0) >= 6 and abs(x).max() <= 1 and cdist(x, lopsided.x).min() > 0.1
    x = np.vstack([lopsided.x, x])
    assert error(jnll.fit(x, *PEAK.evaluate(x)), PEAK) < 0.5 * error(before, PEAK)


def test_every_method_gives_answers(model):
    np.testing.assert_allclose(model.predict(jnll.sample_level_set(model, 1.2, 3)), 1.2, atol=1e-5)
    assert (jnll.suggest(model, 2, fixed={"psi": 0.3})[:, 7] == 0.3).all()
