"""Fields on meshes: made ones in the unit square or cube, and real ones. Each gives a run's nodes and its values."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.stats import qmc

from benchmarks.common import archive

GAMMA = 1.4


class Runs(NamedTuple):
    x: np.ndarray
    points: list[np.ndarray]
    values: list[np.ndarray]
    cells: np.ndarray | None = None

    def some(self, rows):
        return Runs(self.x[rows], [self.points[k] for k in rows], [self.values[k] for k in rows], self.cells)


def grid(*counts):
    axes = np.meshgrid(*(np.linspace(0, 1, count) for count in counts), indexing="ij")
    return np.column_stack([axis.ravel() for axis in axes])


def plume(height, angle, spread, source, rng):
    """A Gaussian plume, blown in from the left."""
    points = grid(60, 60)
    along, across = ((points - [-0.1, height]) @ [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]).T
    width = spread * np.sqrt(np.maximum(along, 0.02))
    return points, source * np.exp(-(across**2) / (2 * width**2)) / width


def wedge(mach, angle, foot, rng):
    """The pressure ratio across the weak oblique shock from a ramp, on a grid that the ramp squeezes."""

    def deflection(beta):
        rise = 2 / np.tan(beta) * (mach**2 * np.sin(beta) ** 2 - 1)
        return np.arctan(rise / (mach**2 * (GAMMA + np.cos(2 * beta)) + 2))

    beta = brentq(lambda beta: deflection(beta) - angle, np.arcsin(1 / mach), 1.1)
    ratio = 1 + 2 * GAMMA / (GAMMA + 1) * (mach**2 * np.sin(beta) ** 2 - 1)
    u, share = grid(70, 50).T
    ramp = np.maximum(u - foot, 0) * np.tan(angle)
    v = ramp + share * (1 - ramp)
    behind = (u - foot) * np.sin(beta) - v * np.cos(beta)
    return np.column_stack([u, v]), 1 + (ratio - 1) * (1 + np.tanh(behind / 0.015)) / 2


def hole(u, v, radius, angle, load, rng):
    """Kirsch's von Mises stress round a hole, on random nodes of which a third lie near it."""
    turns, distances = rng.uniform(0, 2 * np.pi, 850), radius * (1 + rng.exponential(0.4, 850))
    near = [u, v] + distances[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])
    points = np.vstack([rng.random((1700, 2)), near])
    points = points[(np.hypot(*(points - [u, v]).T) >= radius) & np.all(abs(points - 0.5) <= 0.5, axis=1)]
    offsets = (points - [u, v]).T
    share, theta = (radius / np.hypot(*offsets)) ** 2, 2 * (np.arctan2(*offsets[::-1]) - angle)
    radial = 1 - share + (1 - 4 * share + 3 * share**2) * np.cos(theta)
    hoop = 1 + share - (1 + 3 * share**2) * np.cos(theta)
    shear = (1 + 2 * share - 3 * share**2) * np.sin(theta)
    return points, load / 2 * np.sqrt(radial**2 + hoop**2 - radial * hoop + 3 * shear**2)


def laser(speed, power, diffusivity, track, rng):
    """Rosenthal's temperature round a moving spot of heat, in a block."""
    points = grid(24, 16, 10)
    offsets = points - [0.2 + 0.3 * speed, track, 1]
    distances = np.sqrt(np.sum(offsets**2, axis=1) + 0.1**2)
    return points, power / distances * np.exp(-speed * (offsets[:, 0] + distances) / (2 * diffusivity))


def vortex(u, v, core, strength, rng):
    """The velocity of a Lamb-Oseen vortex in a uniform stream, on scattered nodes."""
    points = qmc.Halton(2, scramble=False).random(2500)
    offsets = points - [u, v]
    squares = np.sum(offsets**2, axis=1, keepdims=True)
    return points, [1, 0] + strength * offsets[:, ::-1] * [-1, 1] * -np.expm1(-squares / core**2) / squares


def membrane(width, tension, tilt, rng):
    """The smooth deflection of a membrane whose width changes, meshed anew for each run."""
    points = rng.random((rng.integers(1400, 1600), 2))
    u, v = points.T
    shape = np.sin(np.pi * u) * np.sin(np.pi * v) + tilt * np.sin(2 * np.pi * u) * np.sin(np.pi * v)
    return points * [width, 1], shape / (tension * (1 + width**-2))


# The defaults were developed on the first three and on the real fields, and not on the others.
MADE = {
    "plume": (plume, [(0.3, 0.7), (-0.4, 0.4), (0.04, 0.1), (1, 2)]),
    "wedge": (wedge, [(2, 4), (0.1, 0.3), (0.1, 0.4)]),
    "hole": (hole, [(0.3, 0.7), (0.3, 0.7), (0.06, 0.14), (0, 0.8), (80, 120)]),
    "laser": (laser, [(0.5, 2), (1, 2), (0.1, 0.3), (0.3, 0.7)]),
    "vortex": (vortex, [(0.3, 0.7), (0.3, 0.7), (0.05, 0.15), (0.1, 0.3)]),
    "membrane": (membrane, [(1, 1.5), (1, 3), (-0.5, 0.5)]),
}
REAL = {"transonic_wing": 15, "moving_hole": 30, "elastic_block": 60}  # with the runs to fit


def split(name, seed, rows=60, tested=100):
    """Runs to fit, and others to test on."""
    rng = np.random.default_rng(seed)
    if name in REAL:
        arrays, rows = archive(name), REAL[name]
        points = np.broadcast_to(arrays["points"], (len(arrays["x"]), *arrays["points"].shape[-2:]))
        runs = Runs(arrays["x"].astype(float), list(points), list(arrays["y"].astype(float)), arrays.get("cells"))
        order = rng.permutation(len(runs.x))
    else:
        field, bounds = MADE[name]
        unit = np.vstack([qmc.LatinHypercube(len(bounds), rng=rng).random(rows), rng.random((tested, len(bounds)))])
        x = qmc.scale(unit, *np.transpose(bounds))
        runs = Runs(x, *map(list, zip(*(field(*point, rng) for point in x), strict=True)))
        order = np.arange(len(x))
    return runs.some(order[:rows]), runs.some(order[rows : rows + tested])
