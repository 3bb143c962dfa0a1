"""Standard problems of optimisation. Each gives the objective, and then outputs that must be at most 0."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np

from jnll.data.ranges import declared_space

HEIGHTS = np.array([1, 1.2, 3, 3.2])
RATES = {
    3: [[3, 10, 30], [0.1, 10, 35], [3, 10, 30], [0.1, 10, 35]],
    6: [[10, 3, 17, 3.5, 1.7, 8], [0.05, 10, 17, 0.1, 8, 14], [3, 3.5, 1.7, 10, 17, 8], [17, 8, 0.05, 10, 0.1, 14]],
}
CENTRES = {
    3: [[3689, 1170, 2673], [4699, 4387, 7470], [1091, 8732, 5547], [381, 5743, 8828]],
    6: [
        *([1312, 1696, 5569, 124, 8283, 5886], [2329, 4135, 8307, 3736, 1004, 9991]),
        *([2348, 1451, 3522, 2883, 3047, 6650], [4047, 8828, 8732, 5743, 1091, 381]),
    ],
}


@dataclass(frozen=True)
class DesignProblem:
    function: Callable
    ranges: list
    optimum: float

    @property
    def bounds(self):
        return {f"x{j + 1}": given for j, given in enumerate(self.ranges)}

    @cached_property
    def space(self):
        return declared_space(self.bounds)[1]

    @cached_property
    def _both(self):
        def outputs(x):
            return jnp.hstack(self.function(x))

        return jax.jit(lambda x: (outputs(x), jax.jacrev(outputs)(x)))

    def evaluate(self, x):
        """Outputs `(rows, m)`, which are NaN where a run fails, and gradients `(rows, m, n)`."""
        with jax.enable_x64(True):
            return tuple(map(np.array, zip(*map(self._both, x), strict=True)))


def _hartmann(x):
    return -HEIGHTS @ jnp.exp(-jnp.sum(np.array(RATES[len(x)]) * (x - 1e-4 * np.array(CENTRES[len(x)])) ** 2, axis=1))


def _rosenbrock(x):
    return [jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)]


def _powell(x):
    a, b, c, d = x.reshape(-1, 4).T
    return [jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)]


def _spring(x):
    """The lightest spring, with the two limits that are active there: on deflection and on shear."""
    wire, coil, turns = x
    shear = (4 * coil**2 - wire * coil) / (12566 * (coil * wire**3 - wire**4)) + 1 / (5108 * wire**2)
    return [(turns + 2) * coil * wire**2, 1 - coil**3 * turns / (71785 * wire**4), shear - 1]


def _crashing(x):
    """Runs fail in a third of the box, and the optimum lies near its edge."""
    return [jnp.where(x[0] + x[2] > 1.18, jnp.nan, _hartmann(x))]


def _mixed_branin(x):
    a, b, whole, kind = x
    branin = (b - 5.1 / (4 * np.pi**2) * a**2 + 5 / np.pi * a - 6) ** 2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(a) + 10
    return [(1 + 0.2 * kind) * branin + 2 * (whole - 3) ** 2 + jnp.array([6.0, 0, 3])[kind.astype(int)]]


PROBLEMS = {
    "Rosenbrock": DesignProblem(_rosenbrock, [(-2.048, 2.048)] * 4, 0),
    "Powell": DesignProblem(_powell, [(-4, 5)] * 20, 0),
    "Hartmann, one limit": DesignProblem(lambda x: [_hartmann(x), jnp.linalg.norm(x) - 1], [(0, 1)] * 6, -3.322368),
    "Spring, two limits": DesignProblem(_spring, [(0.05, 0.2), (0.25, 1.3), (2, 15)], 0.01266523),
    "Hartmann, with crashes": DesignProblem(_crashing, [(0, 1)] * 3, -3.86278),
    "Branin, mixed": DesignProblem(_mixed_branin, [(-5, 10), (0, 15), range(1, 8), ["a", "b", "c"]], 1.2 * 0.39788735),
}
