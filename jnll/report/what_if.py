"""What the report's what-if panel needs: the model as a program, and a field for each input."""

import base64
import hashlib
from importlib.resources import files
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.data.categories import codes_of
from jnll.data.space import OFF_A_TIE
from jnll.errors import InputError
from jnll.gp.process import Process
from jnll.io.onnx.export import without_svd
from jnll.methods.requirements import FEWEST_ROWS
from jnll.model.model import Model
from jnll.report.program import Json, program_of

LEVEL = 0.9
MOST_OUTPUTS = 32  # that the panel shows, spread evenly over any more
MOST_FACTORISED = 1300  # observations, which take a browser some seconds for each draw
DIGITS = 6  # of the first value in each field


class Field(NamedTuple):
    name: str
    value: float
    is_whole: bool
    slides: bool
    choices: dict[str, float]  # of a category, with their codes


class Panel(NamedTuple):
    fields: list[Field]
    outputs: list[str]
    interval: str | None  # "own", or "typical" if the model is too large for a browser to find its own
    data: Json
    script: str

    @property
    def script_digest(self) -> str:
        """The page allows this script, and no other."""
        return base64.b64encode(hashlib.sha256(self.script.encode()).digest()).decode()


def panel_of(model: Model) -> Panel:
    space = model.space
    shown = np.unique(np.linspace(0, len(model.targets) - 1, MOST_OUTPUTS).round().astype(int)).tolist()
    middle = space.inputs(space.free / 2)
    interval = _kind_of_interval(model, middle)
    plain = without_svd(model)
    parts = [plain[j] for j in shown]
    typical = [_typical_misses(part) for part in parts] if interval == "typical" else []

    def results(x: jax.Array) -> jax.Array:
        """`(outputs, 3)` the prediction and its interval, or `(outputs, 1)`."""
        columns = [plain.predict(x), *(plain.predict_interval(x, LEVEL) if interval == "own" else ())]
        rows = jnp.stack(columns, axis=-1).reshape(len(model.targets), -1)
        rows = jnp.stack([rows[j] for j in shown])
        return rows + np.array(typical) if typical else rows

    lengths = OFF_A_TIE * np.linalg.norm(space.ties * (space.upper - space.lower), axis=1)
    runs = model.samples.x if len(model.samples) >= FEWEST_ROWS else np.array(model.bounds)
    data: Json = {
        "program": program_of(results, len(middle)),
        "names": model.names,
        "lower": np.where(space.categorical, space.lower, runs.min(axis=0)).tolist(),
        "upper": np.where(space.categorical, space.upper, runs.max(axis=0)).tolist(),
        "logged": space.logged.tolist(),
        "ties": (space.ties / lengths[:, None]).tolist(),
        "totals": (space.totals / lengths).tolist(),
    }
    fields = [_field(model, j, value) for j, value in enumerate(middle.tolist())]
    script = "\n".join(files(__package__).joinpath(name).read_text("utf-8") for name in ("program.js", "what_if.js"))
    return Panel(fields, [model.targets[j] for j in shown], interval, data, script)


def _field(model: Model, j: int, value: float) -> Field:
    space = model.space
    labels = space.levels[j] if space.levels else ()
    rounded = float(f"{value:.{DIGITS}g}")
    return Field(
        name=model.names[j],
        value=rounded if not labels and space.lower[j] < rounded < space.upper[j] else value,
        is_whole=j in space.integers,
        slides=bool(np.ptp(model.samples.x[:, j])) and not labels,
        choices=dict(zip(labels, codes_of(labels).tolist(), strict=True)),
    )


def _kind_of_interval(model: Model, x: np.ndarray) -> str | None:
    processes = jax.tree.leaves(model.predictor, is_leaf=lambda part: isinstance(part, Process))
    if any(isinstance(one, Process) and _observations(one) > MOST_FACTORISED for one in processes):
        return None if model.diagnostics.q2 is None else "typical"
    try:
        model.predict_interval(x, LEVEL)
    except InputError:  # it has no intervals, or none at this level
        return None
    return "own"


def _observations(draws: Process) -> int:
    return draws.value_noise.shape[1] + (0 if draws.gradient_error is None else draws.gradient_error.noise[0].size)


def _typical_misses(model: Model) -> np.ndarray:
    true, predicted = np.asarray(model.diagnostics.held_out).T
    return np.array([0, -1, 1]) * np.quantile(np.abs(true - predicted), LEVEL)
