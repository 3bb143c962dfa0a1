"""Q² and the RMS error are what cross-validation measured, whatever kind of model states them."""

import numpy as np
import pytest

import jnll
from jnll.report.summary import in_words, summary
from tests.support import FORMATS, SMOOTH


def measured(model):
    """The RMS error and Q² by the textbook, from the held-out predictions."""
    true, predicted = model.diagnostics.held_out.swapaxes(0, 1)
    mean_square = np.nanmean((true - predicted) ** 2)
    return np.sqrt(mean_square), 1 - mean_square / np.nanmean((true - np.nanmean(true, axis=0)) ** 2)


def assert_states_what_it_measured(model):
    facts, (rms, q2) = summary(model), measured(model)
    assert (model.diagnostics.rms_error, facts["held_out_miss"]) == pytest.approx((rms, rms), rel=1e-4)
    assert (1 - model.diagnostics.q2, 1 - facts["q2"]) == pytest.approx((1 - q2, 1 - q2), rel=1e-3)
    assert facts["miss_percent"] == pytest.approx(100 * np.sqrt(1 - q2), rel=1e-3)
    assert rms <= facts["worst_miss"]


def test_few_smooth_runs_measure_more_error_than_new_points_meet():
    x, new = np.linspace(0, 1, 14)[:, None], np.linspace(0, 1, 300)[:, None]
    y, true = (np.exp(-1.4 * one[:, 0]) * np.cos(3.5 * np.pi * one[:, 0]) for one in (x, new))
    model = jnll.fit(x, y)
    assert_states_what_it_measured(model)
    expected, real = model.diagnostics.expected_rms_error, np.sqrt(np.mean((model.predict(new) - true) ** 2))
    assert abs(np.log(expected / real)) < abs(np.log(model.diagnostics.rms_error / real))
    assert summary(model)["expected_rms_error"] == expected and "expect" in in_words(model)["At new points"]
    assert model.diagnostics.error == pytest.approx(expected / np.sqrt(np.mean(y**2)))


@pytest.mark.full_effort
@pytest.mark.filterwarnings("ignore::jnll.JnllWarning")
def test_an_outlier_that_may_be_true_counts_in_both_figures():
    runs = SMOOTH.sample(40)
    noise = 0.03 * np.random.default_rng(0).normal(size=40)
    model = jnll.fit(runs.x, runs.x.sum(axis=1) + noise + 0.5 * (np.arange(40) == 7))
    assert model.diagnostics.suspects.tolist() == [7] and 7 in model.diagnostics.held_out_rows
    assert_states_what_it_measured(model)


@pytest.mark.filterwarnings("ignore::jnll.JnllWarning")
def test_an_output_that_is_zero_in_all_but_two_runs_is_not_called_exact(tmp_path):
    x = SMOOTH.sample(40).x
    jnll.save(jnll.fit(x, np.array([3.0, 5.0] + [0] * 38)), tmp_path / "model.jnll")
    model = jnll.load(tmp_path / "model.jnll")
    assert_states_what_it_measured(model)
    assert model.diagnostics.q2 < 0.5


def test_a_curve(pulse_model):
    assert_states_what_it_measured(pulse_model)


@pytest.mark.parametrize(
    "name", ["v2-cheap", "v2-field", "v3-joint", "v4-joint", "v4-rough", "v4-curves", "v4-formula"]
)
def test_older_files(name):
    model = jnll.load(FORMATS / f"{name}.jnll")
    for j in range(min(len(model.targets), 3)):
        if np.ptp(model[j].samples.y):
            assert_states_what_it_measured(model[j])
            assert np.ravel(model.diagnostics.q2)[j] == model[j].diagnostics.q2
