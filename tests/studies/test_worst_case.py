"""Designs that hold in the worst of some conditions."""

import numpy as np
import pytest

import jnll
from jnll.data.samples import changed
from jnll.studies.confirmation import confirming_runs
from jnll.studies.specification import Specification
from tests.support import BRIEF

BOUNDS, ANGLES = {"wall": (1, 3), "rib": (0, 1), "angle": (0, 90)}, np.linspace(0, 90, 901)
WORST = 41.0  # the angle of the highest stress, which lies on no grid


def simulate(x):
    wall, rib, angle = (x[name] for name in BOUNDS)
    stress = 100 * np.cos(np.radians(1.5 * (angle - WORST))) / wall * (1 + (rib - 0.6) ** 2)
    return {"mass": wall + 0 * rib, "stress": stress, "drift": (rib - angle / 90) ** 2 + 0.2 * rib}


def worst(name, wall, rib, angles=ANGLES):
    return simulate({"wall": wall, "rib": rib, "angle": np.array(angles)})[name].max()


@pytest.fixture(scope="module")
def model():
    x = jnll.design(BOUNDS, 60, to_faces=True)
    return jnll.fit(x, simulate(dict(zip(BOUNDS, x.T, strict=True))), names=list(BOUNDS), bounds=BOUNDS, method=BRIEF)


@pytest.mark.parametrize(("angles", "critical"), [((0, 90), WORST), ([0, 90], 0), ([0, 20, 70], 20), ((50, 70), 50)])
def test_a_constraint_holds_at_its_worst_angle(model, angles, critical):
    aim = {"target": "mass", "subject_to": "stress <= 40", "over": {"angle": angles}}
    wall, _, angle = jnll.minimize(model, **aim, reliability=0).x
    assert wall == pytest.approx(worst("stress", 1, 0.6, [critical]) / 40, rel=2e-3)
    assert angle == pytest.approx(critical, abs=1)
    assert worst("stress", *jnll.minimize(model, **aim).x[:2], [critical]) == pytest.approx(39.8, abs=0.2)


def test_an_aim_balances_two_worst_cases(model):
    best = jnll.minimize(model, target="drift", over={"angle": (0, 90)})
    assert best.x[1] == pytest.approx(0.5, abs=2e-3) and best.value == pytest.approx(0.35, abs=2e-3)
    assert best.value == pytest.approx(model["drift"].predict(best.x))
    assert jnll.maximize(model, target="stress", over={"angle": (0, 90)}).x == pytest.approx([1, 0, 90], abs=1e-3)


def test_a_front_of_worst_cases(model):
    x, y = jnll.pareto(model, minimize=["mass", "stress"], over={"angle": (0, 90)}, count=6)
    assert y[:, 1] == pytest.approx(100 / x[:, 0], rel=0.01) and np.ptp(x[:, 0]) > 1.9


def test_next_runs_try_designs_where_they_may_fail(model):
    x = jnll.suggest(model, 2, minimize="mass", subject_to="stress <= 50", over={"angle": [0, 45, 90]})
    assert x[0] == pytest.approx([2, 0.6, 45], abs=0.05) and np.isin(x[:, 2], [0, 45, 90]).all()


def test_a_campaign_ends_with_a_design_confirmed_in_its_worst_case(tmp_path):
    aim = {"minimize": "mass", "subject_to": "stress <= 50", "over": {"angle": (0, 90)}}
    best, model = jnll.campaign(simulate, BOUNDS, 22, **aim)
    assert 45 < worst("stress", best["wall"], best["rib"]) <= 50 and best["mass"] < 2.2
    assert best["stress"] == pytest.approx(worst("stress", best["wall"], best["rib"]), rel=0.02)
    assert len(model.samples) == 22
    jnll.write_report(model, tmp_path / "page.html", **aim)
    assert "angle from 0 to 90" in (tmp_path / "page.html").read_text()


def test_a_design_that_crashed_in_some_condition_is_neither_run_again_nor_the_best():
    x = np.vstack([jnll.design(BOUNDS, 30), [2.1, 0.6, 5]])
    runs = jnll.Samples(x, simulate(dict(zip(BOUNDS, x.T, strict=True))), names=list(BOUNDS))
    model, over = jnll.fit(runs, bounds=BOUNDS, method=BRIEF), {"angle": [5, WORST]}

    def next_run(model):
        return confirming_runs(Specification.of(model, "mass", None, "stress <= 50", over=over), 3, seed=0).tolist()

    assert next_run(model) == [[2.1, 0.6, WORST]]
    assert [2.1, 0.6, WORST] not in next_run(model.replace(samples=changed(runs, failed=np.array([[2.1, 0.6, WORST]]))))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fixed": {"angle": [0, 45, 90]}}, "only one value.* pass over="),
        ({"over": {"angle": (0, 120)}}, "In over: angle is 120.0, outside its bounds"),
        ({"over": {"angle": 30}}, "needs a range"),
        ({"over": ["angle"]}, "over must map"),
        ({"over": {"angle": (0, 90)}, "fixed": {"angle": 3}}, "both fixed and over"),
        ({"over": {"angle": (0, 90)}, "scatter": {"angle": "normal(0, 1)"}}, "both scatter and over"),
        ({"over": {"angle": (0, 90)}, "subject_to": "stress == 40"}, "Give it a tolerance"),
        ({"over": {"angle": list(ANGLES), "rib": [0, 0.2, 0.4, 0.6, 1]}}, "past the limit"),
    ],
)
def test_mistakes(model, settings, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.minimize(model, target="mass", **settings)
