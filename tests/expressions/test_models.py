"""Expressions as outputs, aims and constraints of fitted models."""

import numpy as np
import pytest

import jnll
from tests.support import BRIEF

BOUNDS, F = {"gain": (3, 30, "log"), "pole": (1, 10, "log")}, np.geomspace(0.1, 1000, 121)
MARGIN = "180 + ph(first(mag, 0))"


def loop(x):
    gain = x[:, :1] / (1j * F * (1 + 1j * F / x[:, 1:]))
    curves = {"mag": jnll.Curves(F, 20 * np.log10(abs(gain))), "ph": jnll.Curves(F, np.degrees(np.angle(gain)))}
    return curves | {"cost": x[:, 1] + 1 / x[:, 0]}


def margin(x):
    gain, pole = np.transpose(x)
    return 90 - np.degrees(np.arctan(np.sqrt((np.sqrt(1 + 4 * gain**2 / pole**2) - 1) / 2)))


@pytest.fixture(scope="module")
def model():
    x = jnll.design(BOUNDS, 20)
    return jnll.fit(x, loop(x), names=list(BOUNDS), bounds=BOUNDS, method=BRIEF)


def test_a_feature_of_two_curves_is_a_model_that_can_be_saved(model, tmp_path):
    x = jnll.design(BOUNDS, 30, seed=1)
    jnll.save(model[MARGIN], tmp_path / "margin.jnll")
    own = jnll.load(tmp_path / "margin.jnll")
    assert own.targets == (MARGIN,) and own.predict(x) == pytest.approx(margin(x), abs=1)
    best = jnll.minimize(model, target="cost", subject_to=f"{MARGIN} >= 60")
    assert 59.9 < margin(best.x) < 62 and best.x[0] == pytest.approx(3)


def test_an_aim_is_any_expression(model):
    best = jnll.minimize(model, target="abs(cost - 8.5)")
    assert best.x[1] + 1 / best.x[0] == pytest.approx(8.5, abs=0.02) and best.interval[0] < 0.01
    assert jnll.minimize(model, target="pole", subject_to="cost >= 4").x == pytest.approx([3, 11 / 3], abs=0.05)
    front = jnll.pareto(
        model, minimize=["cost + 1", "2 * abs(gain - 10)"], subject_to="3 * cost + 1 <= 4.25", count=5, reliability=0
    )
    assert front.x[:, 0].min() == pytest.approx(12, abs=0.5)


def test_runs_in_which_an_expression_has_no_value_do_not_count(model):
    own = model["sqrt(cost - 4)"]
    assert len(own.diagnostics.held_out) == len(own.samples) == np.sum(model["cost"].samples.y > 4) < 15


def test_a_campaign_aims_at_a_value():
    def simulate(x):
        return {"y": 4 * x["a"] ** 2 + np.exp(2 * x["b"]), "z": x["a"]}

    aim = {"minimize": "abs(y - 8.5)", "subject_to": "z >= 0.7"}
    best, _ = jnll.campaign(simulate, {"a": (0, 1), "b": (0, 1)}, 13, **aim)
    assert best["abs(y - 8.5)"] == abs(best["y"] - 8.5) < 0.02 and best["a"] >= 0.7


def test_a_match_to_a_curve_from_a_file_needs_that_file_only_once(model, tmp_path):
    target, text = tmp_path / "target.csv", f"rms((mag - curve('{tmp_path / 'target.csv'}'))[:30])"
    for wanted in ([8, 4], [15, 2]):
        np.savetxt(target, np.c_[F, loop(np.array([wanted]))["mag"].values[0]], delimiter=",", header="f,dB")
        assert jnll.minimize(model, target=text).x == pytest.approx(wanted, rel=0.05)
    jnll.save(own := model[text], tmp_path / "match.jnll")
    target.unlink()
    assert jnll.load(tmp_path / "match.jnll").predict([9, 3]) == own.predict([9, 3])


def test_the_report_takes_expressions(model, tmp_path):
    jnll.write_report(model, tmp_path / "page.html", minimize="abs(cost - 5)", subject_to=f"{MARGIN} >= 45")
    assert "the lowest abs(cost - 5)" in (tmp_path / "page.html").read_text()
