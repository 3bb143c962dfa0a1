import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.special import softmax

import jnll
from benchmarks.common import archive
from jnll.problems import seir
from jnll.studies.calibration import calibrate as calibration
from tests.support import BRIEF, CASES, PEAK, PULSE, TIMES, cube

VALLEY = cube(lambda x: (x[0] + 0.5 * x[1] - 0.1) ** 2)
GRID = np.random.default_rng(0).uniform(-1, 1, (300_000, 3))


def assert_like(draws, points, misfits):
    """The draws have the means and deviations of a brute-force posterior, within 0.2 deviations."""
    weights = softmax(-misfits / 2)
    mean = weights @ points
    deviation = np.sqrt(weights @ (points - mean) ** 2)
    assert 1 / (weights @ weights) > 300
    np.testing.assert_array_less(
        abs(np.array([draws.mean(axis=0) - mean, draws.std(axis=0) - deviation])) / deviation, 0.2
    )


@pytest.fixture(scope="module")
def valley():
    return jnll.fit(VALLEY.sample(100), method=jnll.ActiveSubspace(), validation=VALLEY.sample(50, 1), bounds=(-1, 1))


@pytest.mark.filterwarnings("error::jnll.JnllWarning")
@pytest.mark.slow
def test_a_closed_shell(peak_model):
    draws = jnll.calibrate(peak_model, 0.6, noise=0.01)
    assert_like(draws, GRID, ((PEAK.evaluate(GRID)[0] - 0.6) / 0.01) ** 2)
    assert draws.shape == (4000, 3) and 0.008 < PEAK.evaluate(draws)[0].std() < 0.013
    assert len(jnll.plots.pairs(peak_model, draws, at=draws[0], ax=Figure().add_subplot()).child_axes) == 6


def test_two_pieces_get_their_shares(valley):
    draws, misfits = jnll.calibrate(valley, 0.8, noise=0.02), ((VALLEY.evaluate(GRID)[0] - 0.8) / 0.02) ** 2
    assert_like(draws, GRID, misfits)
    assert abs(np.mean(draws[:, 0] > 0) - softmax(-misfits / 2) @ (GRID[:, 0] > 0)) < 0.06


def test_the_models_own_error_counts():
    ramp, rng = cube(lambda x: x[0]), np.random.default_rng(0)
    checks = ramp.sample(2000, seed=1)
    noisy = jnll.Samples(checks.x, checks.y + 0.08 * rng.normal(size=2000))
    model = jnll.fit(ramp.sample(100), method=jnll.ActiveSubspace(), validation=noisy, bounds=(-1, 1))
    draws = jnll.calibrate(model, 0.2, noise=0.06, fixed={"x2": 0.5})
    assert draws[:, 0].std() == pytest.approx(0.1, rel=0.1) and set(draws[:, 1]) == {0.5}


def test_warnings(valley, monkeypatch):
    with pytest.warns(jnll.JnllWarning, match="No input within the bounds explains"):
        jnll.calibrate(valley, -0.5, noise=0.05, count=10)
    monkeypatch.setattr(calibration, "MOVES", (0,))  # with none left, the particles shrink to a few points
    with pytest.warns(jnll.JnllWarning, match="not converged"):
        jnll.calibrate(valley, 2.5, noise=1e-3, count=10)


@pytest.mark.parametrize(
    ("observed", "noise", "cause"),
    [([1, 2], 1, "a number for each"), ({"z": 1}, 1, "no column named 'z'"), (np.nan, 1, "finite"), (1, 0, "positive")],
)
def test_bad_measurements(valley, observed, noise, cause):
    with pytest.raises(jnll.InputError, match=cause):
        jnll.calibrate(valley, observed, noise)


@pytest.mark.filterwarnings("ignore:The inputs are tied", "ignore:Every run")
@pytest.mark.slow
def test_draws_keep_a_tie():
    model = jnll.fit(jnll.read_table(CASES / "mixture_sums_to_one.csv", target="strength"), method=BRIEF)
    shares = np.random.default_rng(0).dirichlet(np.ones(4), 200_000)
    shares = shares[np.all((model.bounds[0] <= shares) & (shares <= model.bounds[1]), axis=1)]
    draws = jnll.calibrate(model, 35, noise=1, count=2000)
    np.testing.assert_allclose(draws.sum(axis=1), 1, atol=1e-9)
    assert_like(draws, shares, (shares @ [30, 12, 55, 20] + 60 * shares[:, 0] * shares[:, 2] - 35) ** 2)


@pytest.mark.slow
def test_rates_from_deaths_over_time():
    days, lower, upper = np.linspace(5, 100, 70), np.array([0.25, 0.03, 0.3]), np.array([0.4, 0.1, 0.6])

    def log_deaths(x):
        rates = np.tile(seir.BASELINE, (len(x), 1))
        rates[:, [0, 4, 7]] = x
        with jax.enable_x64(True):
            return np.log(np.asarray(jax.vmap(lambda one: seir.solve(one, days))(rates))[..., 4:6].sum(axis=-1))

    x, truth = jnll.design({str(j): (lower[j], upper[j]) for j in range(3)}, 30), np.array([0.35, 0.0542, 0.45])
    model, rng = jnll.fit(x, log_deaths(x), method=BRIEF, bounds=(lower, upper)), np.random.default_rng(0)
    measured = log_deaths(truth[None])[0] + 0.1 * rng.normal(size=70)
    draws, points = (
        jnll.calibrate(model, measured, noise=0.1, discrepancy=False, count=2000),
        rng.uniform(lower, upper, (40_000, 3)),
    )
    assert_like(draws, points, np.sum((log_deaths(points) - measured) ** 2, axis=1) / 0.1**2)
    assert np.all(abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0))


@pytest.fixture(scope="module")
def plane():
    ramp = cube(lambda x: x[0] + x[1] + 0 * x[2])
    return jnll.fit(ramp.sample(30), method=jnll.ActiveSubspace(), validation=ramp.sample(30, 1), bounds=(-1, 1))


def test_a_normal_prior_and_several_experiments_give_the_closed_form(plane):
    table = pd.DataFrame({"x2": [-0.5, 0, 0.2, 0.5], "y": [-0.1, 0.3, 0.6, 0.8]})
    prior = jnll.Uncertain({"x1": "normal(mean=0, std=0.1)"})
    draws = jnll.calibrate(plane, table, noise=0.2, prior=prior, discrepancy=False)
    assert draws[:, 0].mean() == pytest.approx(0.35 / 2, abs=0.01)  # the prior weighs as much as the four
    assert draws[:, 0].std() == pytest.approx(0.1 / 2**0.5, rel=0.1)
    assert "x1" in str(draws) and type(draws.mean(axis=0)) is type(draws[:5]) is np.ndarray
    assert len(jnll.plots.calibration(plane, draws, ax=Figure().add_subplot()).containers) == 4


def test_the_noise_is_inferred(plane):
    settings, noise = np.linspace(-1, 1, 30), 0.05 * np.random.default_rng(0).normal(size=30)
    draws = jnll.calibrate(plane, {"x2": settings, "y": 0.3 + settings + noise}, discrepancy=False, count=1000)
    assert draws.noise["y"] == pytest.approx(noise.std(ddof=1), rel=0.1)
    assert draws[:, 0].std() == pytest.approx(noise.std(ddof=1) / 30**0.5, rel=0.2)


@pytest.mark.slow
def test_a_real_measurement_is_matched(data):
    """It has a time twice, and one input spans five decades."""
    arrays = archive("copper_flyer")
    runs = jnll.Samples(arrays["x"], jnll.Curves(arrays["axis"], arrays["y"]))[::6]
    model, measured = jnll.fit(runs), jnll.Curves(*arrays["measured"].T)

    def gap(x):
        return np.median(np.std(model.predict(x, at=measured.axis) - measured.values, axis=1))

    assert gap(jnll.calibrate(model, measured, count=100)) < gap(runs.x) / 3


def test_many_points_with_a_discrepancy_give_no_narrow_wrong_answer(pulse_model):
    t, truth = np.linspace(0.01, 0.99, 500), np.array([0.4, 0.6, 0.3])
    measured = np.interp(t, TIMES, PULSE.evaluate(truth).values) + 0.02 * np.random.default_rng(0).normal(size=500)
    measured = jnll.Curves(t, measured + 0.08 * np.sin(2.5 * t) ** 2)
    draws, naive = (jnll.calibrate(pulse_model, {"v": measured}, discrepancy=flag, count=500) for flag in (True, False))
    allowing, ignoring = (np.max(abs(one.mean(axis=0) - truth) / one.std(axis=0)) for one in (draws, naive))
    assert allowing < 4 and ignoring > 8 and draws[:, 0].std() < 0.01
    assert draws.noise["v"] == pytest.approx(0.02, rel=0.15) and 0.02 < draws.discrepancy["v"] < 0.2
