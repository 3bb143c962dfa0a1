"""The search for one best design: its local process, its trust region, its start, and its crashes."""

import numpy as np
import pytest
from scipy.spatial.distance import pdist
from scipy.stats import norm, special_ortho_group

import jnll
from jnll.data.ranges import declared_space
from jnll.gp.local import LocalProcess
from jnll.studies.failures import SuccessClassifier
from jnll.studies.trust_region import PATIENCE, SHRINKAGE, WIDEST, TrustRegion

BOX = dict.fromkeys("abc", (0, 1))
CUBE = declared_space(BOX)[1]
MIXED = declared_space({"a": (2, 6), "b": (0.1, 10, "log"), "plies": range(1, 9), "kind": ["x", "y", "z"]})[1]
NONE = np.zeros((0, 3))


def valley(x):
    """A hundred times longer than it is wide, along no axis, and no quadratic."""
    z = (x - [0.3, 0.6, 0.45]) @ special_ortho_group.rvs(3, random_state=1) * [1, 10, 100]
    return np.sum(z**2, axis=-1) ** 0.75


@pytest.mark.parametrize("sign", [1, -1])
def test_the_local_process_resolves_what_is_near_beside_values_a_million_times_larger(sign):
    rng, centre = np.random.default_rng(0), np.array([0.3, 0.6, 0.45])
    x, near = (
        np.vstack([rng.random((8, 3)), centre + 1e-3 * rng.normal(size=(16, 3))]),
        centre + 5e-4 * rng.normal(size=(50, 3)),
    )
    y, true = (-sign * valley(points) ** (4 / 3) for points in (x, near))
    local = LocalProcess.around(x[np.argmax(sign * y)], x, y, sign, CUBE, None)
    found = local.predictive(near)
    assert np.std(found.prediction - true) < 0.05 * np.std(true) and np.ptp(y) > 1e6 * np.std(true) / 3
    np.testing.assert_allclose(found.curve.score(found.curve(1.5)), 1.5, rtol=1e-4)
    assert np.all(found.curve(1.0) > found.curve(-1.0))


def test_the_region_shrinks_with_failures_inside_it_and_grows_with_long_steps():
    def after(steps, worths, crashes=NONE):
        x = 0.5 + np.outer([0, *steps], np.ones(3))
        return TrustRegion.after(x, np.array([0, *worths]), crashes, x[np.argmax([0, *worths])], CUBE)

    assert after([0.01, 0.4], [-1, -1]).radius == pytest.approx(WIDEST * SHRINKAGE)
    assert after([0.01] * 9 + [0.04], [-1] * 9 + [1]).radius == pytest.approx(0.08)
    assert after([0.4], [-1], np.full((1, 3), 0.51)).radius == pytest.approx(WIDEST * SHRINKAGE)
    stalled = [0.01] * PATIENCE
    turns = [
        after(steps, [-1] * len(steps)).global_steps(1, 0, NONE) for steps in (stalled[1:], stalled, [*stalled, 0.4])
    ]
    assert turns == [0, 1, 0]


def test_the_region_leaves_discrete_inputs_open_and_keeps_to_the_bounds():
    x = MIXED.inputs(np.array([[0.05, 0.5, 0.5, 0.5]]))
    box = TrustRegion.after(x, np.zeros(1), x[:0], x[0], MIXED).box
    np.testing.assert_allclose(box.lower, [2, 100**-WIDEST, 1, 0])
    np.testing.assert_allclose(box.upper, [2.2 + 4 * WIDEST, 100**WIDEST, 8, 2])


def test_it_follows_a_narrow_turned_valley_from_the_users_design():
    calls = []

    def simulate(x):
        calls.append(x)
        return valley(np.array(list(x.values())))

    best, model = found = jnll.campaign(simulate, BOX, 30, minimize=True, start={"a": 0.9, "c": 0.1})
    assert (
        calls[0] == {"a": 0.9, "b": 0.5, "c": 0.1}
        and best["y"] < valley(np.random.default_rng(0).random((3000, 3))).min()
    )
    assert [gain[:3] for gain in found.gains] == [("y", model.samples.y[0], best["y"])]
    with pytest.raises(jnll.InputError, match=r"In start: a is 2\.0, outside its bounds"):
        jnll.campaign(simulate, BOX, 30, minimize=True, start={"a": 2})


def test_a_rough_model_spends_no_run_on_a_repeat():
    x = jnll.design(BOX, 20)
    model = jnll.fit(x, np.sum((x - 0.4) ** 2 + 0.1 * np.sin(25 * x), axis=1), bounds=(0, 1))
    assert pdist(jnll.suggest(model, 4, minimize=True)).min() > 0.02


def test_once_a_dip_is_spent_the_search_moves_on():
    rng = np.random.default_rng(0)
    x = np.vstack([0.2 + 0.01 * rng.normal(size=(10, 3)), 0.45 * rng.random((14, 3))])
    model = jnll.fit(x, -np.exp(-30 * np.sum((x - 0.2) ** 2, axis=1)) + 0.01 * rng.normal(size=24), bounds=(0, 1))
    assert jnll.suggest(model, 4, minimize=True).max() > 0.5


def test_crashes_are_a_region_whose_edge_one_stray_crash_does_not_move():
    x, new = jnll.design(BOX, 60), np.random.default_rng(0).random((2000, 3))
    crashes, gaps = x[:, 0] + x[:, 2] > 1.2, new[:, 0] + new[:, 2] - 1.2
    crashes[np.argmin(abs(x - 0.3).sum(axis=1))] = True
    chances = SuccessClassifier.of(jnll.Samples(x[~crashes], x[~crashes, 0], failed=x[crashes]), CUBE).chance(new)
    assert np.mean((chances > 0.5) == (gaps < 0), where=abs(gaps) > 0.1) > 0.99


def test_a_failure_beyond_the_runs_is_allowed_for_and_looked_for():
    inputs = jnll.Uncertain(dict.fromkeys("uv", "normal(mean=0, std=1)"))
    x = jnll.design(inputs, 20)
    x = np.vstack([x, [[0, 5.2], [-2, 5]]])
    model = jnll.fit(x, 5 - x[:, 1], names=inputs.names)  # no run shows that it would also fail beyond u = 4
    risk = jnll.failure_probability(model, "y < 0", inputs)
    assert risk.probability == pytest.approx(norm.sf(5), rel=0.1) and risk.interval[1] > norm.sf(4)
    more = jnll.suggest(model, 21, failure="y < 0", inputs=inputs)
    assert more[:, 0].max() > 4 and more[:, 0].min() < -4 and more[:, 1].min() < -4
