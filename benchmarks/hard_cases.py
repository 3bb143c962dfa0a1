"""Small made tables on which a surrogate is easily too sure of itself, and the scores of a model on any table."""

import numpy as np

import jnll
from benchmarks.rough_outputs import MADE, made_split, smooth

ROWS, TEST_ROWS = 60, 500
LEVELS = np.linspace(0, 1, 41)[1::2]


def _highest_stress(x):
    """Three modes that cross."""
    a, b, c = x.T
    return np.max([1 + 2 * a * b + 0.3 * c, 2.2 - 1.5 * a + 0.4 * b**2, 0.8 + 1.6 * c**2 + 0.3 * b], axis=0)


def _lowest_of_three(x):
    a, b, c = x.T
    return np.min([1 + 4 * a**2 + c, 0.5 + 6 * b**3 + 2 * a * c, 2.4 - 1.2 * c], axis=0)


def _narrow_peak(x):
    return 1 + 0.3 * x[:, 0] + 2 * np.exp(-np.sum((x - 0.5) ** 2, axis=1) / 0.03)


def _phase(x):
    return (280 + 160 * x[:, 0] + 40 * x[:, 1] * x[:, 2]) % 360 - 180


def _gradient_of_smooth(x):
    return np.column_stack([3 * np.cos(3 * x[:, 0]), 2 * x[:, 1], np.full(len(x), 0.5)])


def _exact(function):
    return lambda x, rng: (function(x), None)


def _diverged(x, rng):
    return smooth(x) + rng.choice([-2, 3], len(x)) * (np.arange(len(x)) < 3), None


def _failure_codes(x, rng):
    return np.where(np.arange(len(x)) < 4, -1, smooth(x)), None


def _alike_outliers(x, rng):
    """Runs all over the box stop early, and so fall short by the same amount."""
    return smooth(x) - 1.5 * (np.arange(len(x)) < 8), None


def _confirmed_peak(x, rng):
    """Two neighbours meet the peak."""
    x[:2] = 0.5 + 0.01 * rng.normal(size=(2, 3))
    return _narrow_peak(x), None


def _noisy_jump(x, rng):
    return x[:, 0] + 2 * (x[:, 1] > 0.6) + (0.003 + 0.3 * x[:, 2] ** 3) * rng.normal(size=len(x)), None


def _useless_gradients(x, rng):
    return smooth(x), rng.normal(size=x.shape)


def _flipped_gradient(x, rng):
    return smooth(x), _gradient_of_smooth(x) * np.where(np.arange(len(x)) < 2, -1, 1)[:, None]


def _sum_under_a_link(x):
    return np.sin(6 * np.sum(x**3 - x / 2, axis=1))


def _its_gradients(x, rng):
    return _sum_under_a_link(x), np.cos(6 * np.sum(x**3 - x / 2, axis=1))[:, None] * 6 * (3 * x**2 - 1 / 2)


# By name: from inputs and a random generator to the runs' values and gradients; and any other output of new runs.
DOUBTFUL = {
    "highest_stress": (_exact(_highest_stress), None),
    "lowest_of_three": (_exact(_lowest_of_three), None),
    "narrow_peak": (_exact(_narrow_peak), None),
    "confirmed_peak": (_confirmed_peak, _narrow_peak),
    "phase": (_exact(_phase), None),
    "noisy_jump": (_noisy_jump, None),
    "diverged": (_diverged, smooth),
    "failure_codes": (_failure_codes, smooth),
    "alike_outliers": (_alike_outliers, smooth),
    "useless_gradients": (_useless_gradients, smooth),
    "flipped_gradient": (_flipped_gradient, smooth),
    "sum_under_a_link": (_its_gradients, None),
}
HARD = [*MADE, *DOUBTFUL]


def hard_split(name: str, seed: int) -> tuple[jnll.Samples, jnll.Samples]:
    """The runs of one of the `HARD` cases, and new ones."""
    if name in MADE:
        train, test = made_split(name, ROWS, seed)
        return train, test[:TEST_ROWS]
    (simulate, truth), rng = DOUBTFUL[name], np.random.default_rng(seed)
    x, new = np.array(jnll.design(dict.fromkeys("abc", (0, 1)), ROWS, seed=seed)), rng.random((TEST_ROWS, 3))
    return jnll.Samples(x, *simulate(x, rng)), jnll.Samples(new, truth(new) if truth else simulate(new, rng)[0])


def scores_of(model: jnll.Model, test: jnll.Samples) -> dict[str, float]:
    """The RMS error and the CRPS, in per cent of the test runs' spread, and the share within the 90 % interval."""
    found, spread = model.predictive(test.x), np.sqrt(test.y.var(axis=0).mean())
    levels = LEVELS.reshape(-1, *[1] * test.y.ndim)
    excess = test.y - found.quantile(levels)
    return {
        "error": 100 * float(np.sqrt(np.mean((model.predict(test.x) - test.y) ** 2))) / spread,
        "crps": 200 * float(np.mean(np.maximum(levels * excess, (levels - 1) * excess))) / spread,
        "coverage": float(np.mean((found.quantile(0.05) <= test.y) & (test.y <= found.quantile(0.95)))),
    }
