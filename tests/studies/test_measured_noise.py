"""Calibrations with a measurement's own errors and with constraints, and what their draws serve for."""

import numpy as np
import pytest
import scipy
from matplotlib.figure import Figure

import jnll
from jnll.cli import main
from jnll.studies.calibration.experiments import experiments_of
from jnll.studies.calibration.noise import StatedNoise
from tests.support import BRIEF, NORMAL

BOX = {"rate": (1, 3), "load": (10, 20)}
X = jnll.design(BOX, count=30)
GAINS = np.array([1.0, 1.1, 0.9, 1.2, 0.8, 1.0])
SHARED = 0.2**2 + 0.02**2 * np.eye(6)


def hump(x, t):
    return x[..., 1:] * t * np.exp(-x[..., :1] * t)


@pytest.fixture(scope="module")
def model():
    t = np.linspace(0, 2, 11)
    return jnll.fit(X, {"v": jnll.Curves(t, hump(X, t))}, names=list(BOX), bounds=BOX, method=NORMAL)


@pytest.fixture(scope="module")
def gauges():
    x = np.linspace(1, 3, 12)[:, None]
    return jnll.fit(x, x * GAINS, names=["k"], method=BRIEF)


@pytest.fixture(scope="module")
def wedge():
    """Its runs all have a > b."""
    x = jnll.design({"a": (0, 1), "b": (0, 1)}, count=40, subject_to="a > b")
    return jnll.fit(x, x.sum(axis=1), names=["a", "b"], bounds=(0, 1), method=BRIEF)


def test_a_deviation_for_each_point_gives_weighted_least_squares(model):
    t = model.axis[1:]
    true = hump(np.array([2.2, 14]), t)
    deviations, measured = 0.05 * true, true * (1 + 0.05 * np.random.default_rng(0).normal(size=10))
    best, covariance = scipy.optimize.curve_fit(
        lambda t, *x: hump(np.array(x), t), t, measured, [2, 15], deviations, True
    )
    observed, noise = jnll.Curves(model.axis, np.append(np.nan, measured)), np.append(np.nan, deviations)
    draws = jnll.calibrate(model, {"v": observed}, {"v": noise}, discrepancy=False, count=500)
    assert np.all(abs(draws.mean(axis=0) - best) < 0.3 * draws.std(axis=0)) and not draws.misfits
    assert draws.std(axis=0) == pytest.approx(np.sqrt(covariance.diagonal()), rel=0.2)


def test_a_covariance_gives_generalised_least_squares(gauges, tmp_path, capsys):
    measured, weights = 2 * GAINS + 0.2, np.linalg.solve(SHARED, GAINS)
    mean, deviation = weights @ measured / (weights @ GAINS), (weights @ GAINS) ** -0.5
    draws = jnll.calibrate(gauges, measured, SHARED, count=2000)
    assert draws.mean() == pytest.approx(mean, abs=0.2 * deviation) and draws.std() == pytest.approx(deviation, 0.15)

    jnll.save(gauges, tmp_path / "m.jnll")
    np.savetxt(tmp_path / "noise.csv", SHARED, delimiter=",")
    flags = [f"--observed={name}={value}" for name, value in zip(gauges.targets, measured, strict=True)]
    with pytest.raises(SystemExit):
        main(["calibrate", str(tmp_path / "m.jnll"), *flags, f"--noise={tmp_path / 'noise.csv'}", "--count=2000"])
    assert np.loadtxt(capsys.readouterr().out.splitlines()[1:]) == pytest.approx(np.ravel(draws))


@pytest.mark.parametrize(
    "noise, cause",
    [(np.ones(4), "there are 6 measured values"), (np.ones((6, 6)), "positive definite"), (-SHARED, "positive number")],
)
def test_bad_noise_is_refused(gauges, noise, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.calibrate(gauges, 2 * GAINS, noise)


def test_an_exact_measurement_between_the_models_places(model):
    t = np.linspace(0.05, 1.95, 100)
    draws = jnll.calibrate(model, {"v": jnll.Curves(t, hump(np.array([2.2, 14]), t))}, count=500)
    low, high = np.quantile(draws[:, 1], [0.025, 0.975])
    assert 13 < low < 14 < high < 15


def test_a_misfit_shows_in_the_summary_and_the_plot(model):
    measured = hump(np.array([2.2, 14]), model.axis) + 0.5 * (model.axis == 1)
    draws = jnll.calibrate(model, {"v": jnll.Curves(model.axis, measured)}, 0.01, count=500)
    assert draws.misfits["v"].worst == pytest.approx(-0.5, abs=0.15) and " at 1. " in draws.summary()["Misfit in v"]
    marked = jnll.plots.calibration(model, draws, ax=Figure().add_subplot()).lines[-1]
    assert "more than the noise" in marked.get_label() and 1 in marked.get_xdata()


def test_draws_keep_to_constraints_or_say_that_they_left_the_runs(wedge):
    with pytest.warns(jnll.JnllWarning, match="of the draws combine a and b as no run does"):
        jnll.calibrate(wedge, 1.0, 0.05, count=500)
    draws = jnll.calibrate(wedge, 1.0, 0.05, subject_to="a > b", count=1000)
    assert np.all(draws[:, 0] > draws[:, 1]) and draws[:, 0].mean() == pytest.approx(0.74, abs=0.03)
    assert not draws.warnings
    with pytest.raises(jnll.InputError, match="to meet 'a > b \\+ 2'"):
        jnll.calibrate(wedge, 1.0, 0.05, subject_to="a > b + 2")


def test_draws_are_the_inputs_of_a_failure_probability(wedge):
    draws = jnll.calibrate(wedge, 1.0, 0.05, subject_to="a > b")
    risk = jnll.failure_probability(wedge, "y > 1.05", draws)
    assert risk.probability == pytest.approx(0.15, abs=0.03) and risk.interval[0] < risk.probability < risk.interval[1]
    assert risk.design_point.sum() > 1.04
    with pytest.warns(jnll.JnllWarning, match="fails nowhere"):
        assert jnll.failure_probability(wedge, "y > 3", draws).is_bound


def test_each_value_gets_its_own_noise_where_some_are_missing(gauges):
    def deviations(observed, noise):
        return StatedNoise.of(gauges, experiments_of(gauges, observed), noise)

    assert deviations({"y1": [1, np.nan, 3]}, {"y1": [0.1, 0.2, 0.3]}).deviations.tolist() == [0.1, 0.3]
    six_times = deviations([{"y2": 2}] * 6, SHARED * np.outer(GAINS, GAINS))
    assert six_times.covariance(np.eye(6), np.arange(6)) == pytest.approx(1.1**2 * SHARED[1, 1] * np.eye(6))
