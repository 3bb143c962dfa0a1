"""Small problems and independent checks that several tests share."""

import os
import shutil
import subprocess
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import struct

import jnll
from jnll.data.space import space_around
from jnll.expressions.evaluation import on_runs
from jnll.expressions.parsing import parse_number
from jnll.expressions.tree import Vocabulary
from jnll.model.diagnostics import Diagnostics
from jnll.model.predictor import Predictor
from jnll.problems import CurveProblem, Problem

CASES, FORMATS = Path(__file__).parent / "cases", Path(__file__).parent / "formats"


def cube(function, lower=-1.0, upper=1.0):
    """Three inputs, so that the tests share what they compile."""
    return Problem(function, np.full(3, lower), np.full(3, upper))


PEAK = cube(lambda x: jnp.exp(-((x[0] - 0.2) ** 2) - 2 * (x[1] + 0.3 * x[0]) ** 2 - 0.5 * x[2] ** 2))
SMOOTH = cube(lambda x: x[0] + jnp.sin(x[1]) * (1 + 0.5 * x[2]) + 0.3 * x[0] * x[2] ** 2)
TIMES = np.linspace(0, 1, 81)
PULSE = CurveProblem(  # it moves by ten times its width
    lambda x: (1 + x[1]) * jnp.exp(-(((TIMES - 0.25 - 0.5 * x[0]) / (0.04 + 0.02 * x[2])) ** 2)) + 0.2 * TIMES * x[2],
    *(TIMES, np.zeros(3), np.ones(3), ("a", "b", "c"), "v"),
)
QUICK = jnll.NewNLL(layers=8, epochs=300, learning_rate=0.01)
BRIEF, NORMAL = jnll.JointNLL(effort="quick"), jnll.JointNLL(effort="normal")


@dataclass(frozen=True)
class Plane(jnll.Method):
    """The direction of least squares, which takes no time to find."""

    needs_gradients = False

    def learn(self, key, task):
        direction = np.linalg.lstsq(task.x - task.x.mean(axis=0), task.y)[0]
        return task.finish(jnll.maps.Linear(np.linalg.svd(direction[None])[2]))


class _Exact(Predictor):
    function: Callable = struct.field(pytree_node=False)
    knows_its_error = False

    def mean(self, x):
        return self.function(x)


def exact(function, n, lower=-20.0, upper=20.0):
    """A model that is the NumPy function itself."""
    samples = jnll.Samples(np.outer([lower, upper], np.ones(n)), [0, 1])
    return jnll.Model(_Exact(None, function), samples, space_around(samples, None), Diagnostics("exact"))


def part_of(model, kind):
    """The first of that class in its predictor."""
    parts = jax.tree.leaves(model.predictor, is_leaf=lambda part: isinstance(part, kind))
    return next(part for part in parts if isinstance(part, kind))


def error(model, problem):
    unseen = problem.sample(1000, seed=99, design="uniform")
    return np.linalg.norm(model.predict(unseen.x) - unseen.y) / np.linalg.norm(unseen.y)


def central_differences(function, x, step=1e-6):
    """Derivatives by the last axis of x, stacked on a new last axis."""
    steps = np.broadcast_to(step, x.shape[-1])
    moves = zip(np.diag(steps), steps, strict=True)
    return np.stack([(function(x + move) - function(x - move)) / (2 * size) for move, size in moves], axis=-1)


def assert_saves_and_exports(model, x, folder):
    import onnxruntime  # which the check of the wheel does not install
    import pytest

    jnll.save(model, folder / "model.jnll")
    np.testing.assert_array_equal(jnll.load(folder / "model.jnll").predict_interval(x), model.predict_interval(x))
    with pytest.warns(jnll.JnllWarning, match="runs can be read back"):
        jnll.export(model, folder / "model.onnx", exact=True)
    exported = onnxruntime.InferenceSession(folder / "model.onnx").run(None, {"x": x})[0][:, 0]
    np.testing.assert_allclose(exported, model.predict(x), atol=1e-6 * np.ptp(model.samples.y))


def python(code, *arguments, **settings):
    """What the code prints in a new process."""
    done = subprocess.run(
        [sys.executable, "-c", code, *map(str, arguments)], capture_output=True, text=True, **settings
    )
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout


def write_runs(path, runs):
    header = ",".join([*runs.names, runs.target, *(f"d_{name}" for name in runs.names)])
    np.savetxt(path, np.column_stack([runs.x, runs.y, runs.grad]), delimiter=",", header=header, comments="")
    return path


def sag(x):
    """The output of most tables in cases/."""
    wall, span, load, temp = x.T
    return 10 + load * span**1.5 / wall**1.2 / 8 * (1 + (temp - 300) / 400)


def dying(x):
    """A simulation that ends its process at both ends of a. A spawned worker must be able to import it."""
    if x["a"] > 0.75:
        os._exit(3)
    return sys.exit(1) if x["a"] < -0.75 else x["a"] + x["b"]


def with_jax(x):
    return float(jnp.sin(x["a"]))


def in_runs(text, **columns):
    """An expression in each run, of numbers, curves and fields by name."""
    kinds = np.ndarray, jnll.Curves, jnll.Fields
    names = (tuple(name for name, own in columns.items() if isinstance(own, kind)) for kind in kinds)
    return on_runs(parse_number(text, Vocabulary((), *names)), columns.get, len(next(iter(columns.values()))))


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"{program} is not on the path")
