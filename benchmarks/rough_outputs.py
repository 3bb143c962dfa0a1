"""Made outputs that are rough or noisy. Each takes inputs `(rows, n)` in the unit box, of which three or four act."""

import numpy as np
from scipy.special import expit
from scipy.stats import qmc

import jnll

TEST_ROWS = 2000
REPEATS = 2000


def floor(x):
    a, b, c = x.T[:3]
    return 10 * np.maximum(0, a + 0.6 * b**2 + 0.3 * c - 0.7)


def jump(x):
    a, b, c = x.T[:3]
    return 1 + a + 0.5 * b**2 + 0.3 * c + 2 * (a + b > 1.5)


def two_values(x):
    return 1.0 * (x[:, 0] + x[:, 1] > 1)


def saturating(x):
    return expit(20 * (x[:, 0] + x[:, 1] - 1.5))


def lowest_mode(x):
    a, b, c = x.T[:3]
    return np.minimum(1 + 4 * a**2 + c, 0.5 + 6 * b**3 + 2 * a * c)


def smooth(x):
    a, b, c = x.T[:3]
    return np.sin(3 * a) + b**2 + 0.5 * c


def uneven_deviation(x):
    return 0.01 + 0.5 * x[:, 0] ** 3


def stall(x):
    """A jump that is smaller than the smooth change, on a curved edge."""
    a, b, c, d = x.T[:4]
    return 3 * a + b * c + 0.5 * d - (0.8 + 0.5 * c) * (a > 0.55 + 0.3 * b**2)


def clipped(x):
    return np.clip(3 * np.sin(2 * x[:, 0]) * x[:, 1] + x[:, 2] - x[:, 3], 0, 1.5)


def cut_out(x):
    """Zero outside a ball, and far from zero inside it."""
    return np.where(np.sum((x[:, :3] - 0.4) ** 2, axis=1) < 0.3, 2 + x[:, 0] + x[:, 3] ** 2, 0)


def crease(x):
    return abs(x[:, 0] - x[:, 1] ** 2 - 0.1) + 0.3 * x[:, 2] * x[:, 3]


def resonance(x):
    return 1 / np.hypot(1 - (0.4 + x[:, 0] + 0.3 * x[:, 1]) ** 2, 0.2 + 0.2 * x[:, 2])


def staircase(x):
    return np.floor(2 * x[:, 0] + 2 * x[:, 1] ** 2) + 0.3 * x[:, 2]


def _exact(function):
    return lambda x, rng: function(x)


# By name: the number of inputs, and a function from inputs and a random generator to the runs' outputs.
TARGETS = {one.__name__: (3, _exact(one)) for one in (floor, jump, two_values, saturating, lowest_mode)}
OTHERS = {one.__name__: (5, _exact(one)) for one in (stall, clipped, cut_out, crease, resonance, staircase)}
NOISY = {
    "uneven_noise": (3, lambda x, rng: smooth(x) + uneven_deviation(x) * rng.normal(size=len(x))),
    "rounded": (3, lambda x, rng: np.round(3 * smooth(x) + 0.3 * rng.normal(size=len(x)))),
    "counts": (4, lambda x, rng: 1.0 * rng.poisson(np.exp(5 * x[:, 0] * x[:, 1] + x[:, 2] - 1))),
    "noisy_floor": (4, lambda x, rng: np.maximum(0, smooth(x) - 1.1 + 0.1 * rng.normal(size=len(x)))),
}
MADE = TARGETS | OTHERS | NOISY


def made_split(name, rows, seed):
    """A Latin hypercube to train on, and uniform points to test on."""
    n, simulate = MADE[name]
    rng = np.random.default_rng(seed)
    x = np.vstack([qmc.LatinHypercube(n, rng=rng).random(rows), rng.random((TEST_ROWS, n))])
    runs = jnll.Samples(x, simulate(x, rng))
    return runs[:rows], runs[rows:]


def noise_free(name, x):
    """The mean of many repeats of each run."""
    rng = np.random.default_rng(0)
    return np.mean([MADE[name][1](x, rng) for _ in range(REPEATS if name in NOISY else 1)], axis=0)
