"""Standard problems of structural reliability."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jnll


class Reliability(NamedTuple):
    margin: Callable  # of points `(..., n)`, and below 0 where they fail
    texts: dict[str, str]
    budget: int
    gradient: Callable | None = None
    failure = "y < 0"

    @property
    def inputs(self):
        return jnll.Uncertain(self.texts)

    def simulate(self, design):
        x = np.array([*design.values()])
        return (self.margin(x), self.gradient(x)) if self.gradient else self.margin(x)


def _four_branches(x):
    u, v = x.T
    bowl = 3 + 0.1 * (u - v) ** 2
    return np.minimum(bowl - abs(u + v) / 2**0.5, 7 / 2**0.5 - abs(u - v))


def _oscillator(x):
    m, c1, c2, r, force, t = x.T
    frequency = np.sqrt((c1 + c2) / m)
    return 3 * r - abs(2 * force * np.sin(frequency * t / 2) / (m * frequency**2))


def _truss(x):
    (e1, e2, a1, a2), loads = x.T[:4], x[..., 4:]
    of_chords = loads @ [36, 100, 140, 140, 100, 36] / (e1 * a1)
    return 0.14 - of_chords - 2**0.5 * loads @ [2, 6, 10, 10, 6, 2] / (e2 * a2)


def _forty_inputs(x):
    """A sum of lognormal variables, with a ripple so that no plane is exact."""
    return 44.5 - x.sum(axis=-1) - 0.5 * np.sin(3 * x[..., 0] * x[..., 1])


def _forty_inputs_gradient(x):
    return -1 - 1.5 * np.cos(3 * x[0] * x[1]) * np.pad(x[1::-1], (0, 38))


_OSCILLATOR = {"m": (1, 0.05), "c1": (1, 0.1), "c2": (0.1, 0.01), "r": (0.5, 0.05), "F": (1, 0.2), "t": (1, 0.2)}
_BARS = {"E1": 2.1e11, "E2": 2.1e11, "A1": 2e-3, "A2": 1e-3}
PROBLEMS = {
    "four branches": Reliability(_four_branches, dict.fromkeys("uv", "normal(0, 1)"), 40),
    "oscillator": Reliability(_oscillator, {name: f"normal{pair}" for name, pair in _OSCILLATOR.items()}, 30),
    "truss": Reliability(
        _truss,
        {name: f"lognormal({mean}, {mean / 10})" for name, mean in _BARS.items()}
        | {f"P{j}": "gumbel(5e4, 7.5e3)" for j in range(1, 7)},
        50,
    ),
    "forty inputs, with gradients": Reliability(
        _forty_inputs, {f"x{j}": "lognormal(1, 0.2)" for j in range(1, 41)}, 16, _forty_inputs_gradient
    ),
}
