"""The functions and tables that accuracy is measured on, and the protocol that splits them.

The standard functions and their boxes are those of Surjanovic and Bingham's Virtual Library of Simulation
Experiments, and of Genz's test families.
"""

import jax.numpy as jnp
import numpy as np

import jnll
from benchmarks.common import TABLES, output_of, table
from jnll.problems import Problem

TEST_ROWS = 2000
SEEDS = (0, 1, 2)


def _borehole(x):
    rw, r, tu, hu, tl, hl, length, kw = x
    log = jnp.log(r / rw)
    return 2 * jnp.pi * tu * (hu - hl) / (log * (1 + 2 * length * tu / (log * rw**2 * kw) + tu / tl))


def _well(x):
    s = x - 0.2
    return jnp.exp(-jnp.linspace(0.2, 1, 6) @ (s + 0.2 * jnp.sin(2 * jnp.roll(s, 1))) ** 2)


def _wing(x):
    area, fuel, aspect, sweep, pressure, taper, thickness, load, gross, paint = x
    cos = jnp.cos(jnp.deg2rad(sweep))
    shape = (aspect / cos**2) ** 0.6 * taper**0.04 * (100 * thickness / cos) ** -0.3
    return 0.036 * area**0.758 * fuel**0.0035 * pressure**0.006 * shape * (load * gross) ** 0.49 + area * paint


def _otl(x):
    rb1, rb2, rf, rc1, rc2, beta = x
    gain = beta * (rc2 + 9)
    return ((12 * rb2 / (rb1 + rb2) + 0.74) * gain + 11.35 * rf + 0.74 * rf * gain / rc1) / (gain + rf)


def _piston(x):
    mass, area, volume, spring, pressure, ambient, gas = x
    force, energy = pressure * area + 19.62 * mass - spring * volume / area, pressure * volume * ambient / gas
    swept = area / (2 * spring) * (jnp.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * jnp.pi * jnp.sqrt(mass / (spring + area**2 * energy / swept**2))


def _robot(x):
    angles = jnp.cumsum(x[:4])
    return jnp.hypot(x[4:] @ jnp.cos(angles), x[4:] @ jnp.sin(angles))


def _ishigami(x):
    return jnp.sin(x[0]) * (1 + 0.1 * x[2] ** 4) + 7 * jnp.sin(x[1]) ** 2


def _friedman(x):
    return 10 * jnp.sin(jnp.pi * x[0] * x[1]) + 20 * (x[2] - 0.5) ** 2 + 10 * x[3] + 5 * x[4]


def _dette(x):
    logs = jnp.arange(4, 9) @ jnp.log1p(jnp.cumsum(x[2:])[1:])
    bowls = 4 * (x[0] - 2 + 8 * x[1] - 8 * x[1] ** 2) ** 2 + (3 - 4 * x[1]) ** 2
    return bowls + 16 * jnp.sqrt(x[2] + 1) * (2 * x[2] - 1) ** 2 + logs


def _rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)


def _kink(x):
    """The larger of two smooth responses, as where one failure mode takes over from another."""
    return jnp.maximum(
        1 + x[0] + 0.5 * x[1] * x[2] + 0.3 * x[3], 1.2 - 0.6 * x[0] + x[4] ** 2 + 0.4 * jnp.sin(2 * x[5])
    )


def _corner_peak(x):
    return (1 + x @ (0.5 / jnp.arange(1, 31))) ** -4 + 0.02 * jnp.cos(x @ jnp.cos(jnp.arange(30.0)) / 2)


def _cube(function, n, lower=0.0, upper=1.0):
    return Problem(function, np.full(n, lower), np.full(n, upper))


def rotated(problem: Problem) -> Problem:
    """The function on a randomly turned cube, shrunk to lie inside its box."""
    n = len(problem.lower)
    turn = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    turn /= abs(turn).sum(axis=1).max()
    return _cube(
        lambda x: problem.function(problem.lower + (1 + turn @ x) / 2 * (problem.upper - problem.lower)), n, -1
    )


FORMULAS = {
    "r0": jnll.problems.r0,
    "f4": jnll.problems.f4,
    "f5": jnll.problems.f5,
    "borehole": Problem(
        _borehole, [0.05, 100, 63070, 990, 63.1, 700, 1120, 9855], [0.15, 50000, 115600, 1110, 116, 820, 1680, 12045]
    ),
    "well": _cube(_well, 6, -1),
    "wing": Problem(
        _wing, [150, 220, 6, -10, 16, 0.5, 0.08, 2.5, 1700, 0.025], [200, 300, 10, 10, 45, 1, 0.18, 6, 2500, 0.08]
    ),
    "otl": Problem(_otl, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]),
    "piston": Problem(_piston, [30, 0.005, 0.002, 1000, 90000, 290, 340], [60, 0.02, 0.01, 5000, 110000, 296, 360]),
    "robot": Problem(_robot, np.zeros(8), [2 * np.pi] * 4 + [1] * 4),
    "ishigami": _cube(_ishigami, 3, -np.pi, np.pi),
    "friedman": _cube(_friedman, 5),
    "dette": _cube(_dette, 8),
    "rosenbrock": _cube(_rosenbrock, 10, -2.048, 2.048),
    "kink": _cube(_kink, 6, -1),
    "corner-peak": _cube(_corner_peak, 30),
}
FORMULAS |= {f"{name}-rotated": rotated(FORMULAS[name]) for name in ("piston", "ishigami", "otl", "friedman")}

TARGET = [
    *[(name, rows) for name in ("r0", "burgers") for rows in (20, 100)],
    *[("naca-lift", 100), ("naca-drag", 100), ("solar", 50), ("borehole", 20), ("well", 100)],
]
GROUPS = {
    "real": [
        *[("fan_a:0", 100), ("probes:2", 60), ("heart_ionic:1", 100), ("heart_circulation:1", 100)],
        *[("truss:0", 40), ("climate:2", 150), ("flyer_plate:1", 100), ("hydrology:0", 100)],
    ],
    "unseen": [
        *[("fan_a:1", 100), ("probes:0", 60), ("heart_ionic:3", 100), ("heart_circulation:12", 100)],
        *[("truss:1", 40), ("climate:5", 150), ("flyer_plate:8", 100), ("hydrology:2", 100)],
    ],
    "real-gradients": [("airfoil_drag:0", 50), ("engine:0", 40), ("engine:1", 40), ("ethanol:0", 50)],
    "target": TARGET,
    "paper": [("f4", 100), ("f5", 100)],
    "development": [
        *[("wing", 30), ("piston", 40), ("ishigami", 50), ("robot", 100), ("kink", 60)],
        *[("piston-rotated", 40), ("ishigami-rotated", 30)],
    ],
    "held-back": [
        *[("otl", 30), ("friedman", 40), ("dette", 50), ("rosenbrock", 60), ("corner-peak", 50)],
        *[("otl-rotated", 30), ("friedman-rotated", 30)],
    ],
}


def split(name: str, rows: int, seed: int) -> tuple[jnll.Samples, jnll.Samples]:
    """Training rows and up to 2,000 unseen ones: uniform points of a formula, or a shuffled table."""
    if name not in FORMULAS:
        return shuffled(table(name) if name in TABLES else output_of(name), rows, seed)
    problem, rng = FORMULAS[name], np.random.default_rng(seed)
    x = problem.lower + rng.random((rows + TEST_ROWS, len(problem.lower))) * (problem.upper - problem.lower)
    samples = jnll.Samples(x, *problem.evaluate(x))
    return samples[:rows], samples[rows:]


def shuffled(samples: jnll.Samples, rows: int, seed: int) -> tuple[jnll.Samples, jnll.Samples]:
    samples = samples[np.random.default_rng(seed).permutation(len(samples))]
    return samples[:rows], samples[rows : rows + TEST_ROWS]
