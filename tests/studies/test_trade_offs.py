"""Several objectives, equalities, and leaving a false dip."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jnll
from jnll.data.uncertain import normal_points
from jnll.numerics.fronts import hypervolume, is_on_front
from jnll.studies.acquisition.base import RunCovariance
from jnll.studies.acquisition.hypervolume import HypervolumeImprovement
from tests.support import CASES

BOUNDS = {"a": (0, 1), "b": (0, 1), "c": (0, 1)}


def simulate(x):
    """The front of `low` and `high` is `high = sqrt(low)`, at b = 0.3 and c = 0."""
    excess = (x["b"] - 0.3) ** 2 + 0.5 * x["c"]
    return {"low": x["a"] ** 2 + excess, "high": x["a"] - excess}


@pytest.fixture(scope="module")
def found():
    return jnll.campaign(
        simulate, BOUNDS, 22, minimize="low", maximize="high", subject_to="high <= 0.8", first=14, batch=4
    )


@given(st.integers(2, 4), st.integers(0, 8), st.integers(0, 1000))
def test_the_hypervolume_counts_the_cells_that_whole_points_beat(objectives, count, seed):
    points = np.random.default_rng(seed).integers(-1, 5, (count, objectives))
    cells = np.indices([4] * objectives).reshape(objectives, -1).T + 1
    beaten = np.all(points[:, None] >= cells, axis=2).any(axis=0)
    assert hypervolume(1.0 * points, np.zeros(objectives)) == pytest.approx(beaten.sum())


def test_the_expected_gain_in_hypervolume_is_that_of_sampling():
    rng = np.random.default_rng(0)
    front, mean, deviation = rng.random((5, 3)), np.array([0.6, 0.5, 0.7]), np.array([0.2, 0.3, 0.1])
    covariances = (RunCovariance(np.eye(1), np.zeros((0, 1)), 0.0),) * 3
    acquisition = HypervolumeImprovement(mean[None], deviation[None], np.zeros(1), front, covariances, None, False)
    volumes = [hypervolume(np.vstack([front, y]), np.zeros(3)) for y in mean + deviation * normal_points(512, 3, 0)]
    assert np.exp(acquisition.worth()[0]) == pytest.approx(np.mean(volumes) - hypervolume(front, np.zeros(3)), rel=0.03)


def test_a_campaign_puts_its_runs_on_the_front(found):
    runs = np.array([[run["low"], run["high"]] for run in found.best])
    assert len(runs) >= 6 and is_on_front(runs * [-1, 1]).all() and runs[:, 1].max() <= 0.8
    assert np.median(runs[:, 0] - runs[:, 1] ** 2) < 0.01 and np.ptp(runs[:, 1]) > 0.6


def test_the_models_front_is_the_true_one(found):
    aims = {"minimize": ["low"], "maximize": ["high"], "subject_to": "high <= 0.8"}
    x, y = jnll.pareto(found.model, **aims, count=20, reliability=0.5)
    assert x.shape == (20, 3) and np.all(np.diff(y, axis=0) > 0)
    np.testing.assert_allclose(y, found.model.predict(x))
    np.testing.assert_allclose(x[:, 1:], np.tile([0.3, 0], (20, 1)), atol=0.02)
    assert y[-1, 1] == pytest.approx(0.8, abs=1e-4) and np.diff(y[:, 1]).max() < 0.12
    assert jnll.plots.front(found.model, x).get_ylabel() == "high"


@pytest.mark.parametrize(
    ("aims", "cause"),
    [
        ({"minimize": "low"}, "two outputs or more"),
        ({"minimize": "low", "maximize": "low"}, "named twice"),
        ({"minimize": ["low", "high"], "subject_to": "a >= 2"}, "No design"),
    ],
)
def test_bad_aims(found, aims, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.pareto(found.model, **aims)


@pytest.mark.parametrize(
    ("limit", "gap"),
    [("a * b == 0.25", lambda x: x[..., 0] * x[..., 1] - 0.25), ("1 <= a + b + c <= 1", lambda x: x.sum(axis=-1) - 1)],
)
def test_every_answer_keeps_an_equality(found, limit, gap):
    designs = [
        jnll.minimize(found.model, target="low", subject_to=limit).x,
        jnll.design(BOUNDS, 6, subject_to=limit),
        jnll.suggest(found.model, 2, subject_to=limit),
        jnll.suggest(found.model, 2, maximize="high", subject_to=limit),
    ]
    np.testing.assert_allclose(gap(np.vstack(designs)), 0, atol=1e-6)


@pytest.mark.parametrize(
    ("limit", "cause"), [("a <= 1,5", "decimal point"), ("2a <= 3", "as 2 \\* x"), ("a = 1", "==")]
)
def test_a_mistyped_limit_gets_its_real_cause(limit, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.design(BOUNDS, subject_to=limit)


def test_a_list_of_numbers_stays_numbers():
    model = jnll.fit(jnll.read_table(CASES / "gauges.csv"), bounds={"gauge": [0.8, 1, 1.5, 2.5, 4, 6]})
    best = jnll.minimize(model, subject_to="gauge * rib <= 35")
    assert best.x.tolist() == [2.5, pytest.approx(14)] and best.value == pytest.approx(5.9407, abs=0.05)


def test_a_search_leaves_a_dip_that_it_has_spent():
    def two_dips(x):
        return -np.exp(-np.sum((x - 0.25) ** 2, axis=1) / 0.1) - 2 * np.exp(-np.sum((x - 0.85) ** 2, axis=1) / 0.02)

    around = jnll.design(dict.fromkeys("ab", (-1, 1)), 6)
    x = np.vstack([jnll.design(dict.fromkeys("ab", (0, 0.6)), 14), 0.25 + 0.03 * around, 0.25 + 0.002 * around])
    found = jnll.suggest(jnll.fit(x, two_dips(x), bounds=(0, 1)), 4, minimize=True)
    assert np.sum(np.linalg.norm(found - 0.25, axis=1) > 0.3) >= 2
