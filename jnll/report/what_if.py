"""What the report's what-if panel needs: the model as a program, and a field for each input."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jnll.data.arrays import listing
from jnll.data.categories import codes_of
from jnll.data.conditions import applies, filled
from jnll.data.curves import Axis
from jnll.data.ranges import digits_for, rounded_outwards
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel
from jnll.gp.process import Process
from jnll.gp.runs import padded
from jnll.io.onnx.file import without_svd
from jnll.model.model import Model
from jnll.report.program import Json, program_of
from jnll.studies.domain import failed_runs, is_inlier
from jnll.studies.failures import SuccessClassifier, chance_of_failing
from jnll.studies.region import SAFE

LEVEL = 0.9
MOST_OUTPUTS = 32  # that the panel shows, spread evenly over any more
STEPS = 200  # of a slider
MOST_LISTED = 40  # labels


class Field(NamedTuple):
    name: str
    value: float
    low: float  # the bounds, rounded outwards
    high: float
    digits: int
    is_whole: bool
    choices: dict[str, float]  # of a category, with their codes
    condition: str  # where it applies, if not everywhere

    @property
    def range(self) -> str:
        ends = f"{self.low:.15g} to {self.high:.15g}" + ", whole" * self.is_whole
        return (listing(list(self.choices), MOST_LISTED) or ends) + f", {self.condition}" * bool(self.condition)

    @property
    def slides(self) -> bool:
        return self.high > self.low and not self.choices

    @property
    def steps(self) -> int:
        return int(min(self.high - self.low, STEPS)) if self.is_whole else STEPS


class Panel(NamedTuple):
    fields: list[Field]
    outputs: dict[str, int]  # those that are shown as numbers, with their rows in the program's result
    curves: list[str]
    interval: str | None  # "own", or "typical" if the model is too large for a browser to find its own
    data: Json
    script: str

    @property
    def script_digest(self) -> str:
        """The page allows this script, and no other."""
        return base64.b64encode(hashlib.sha256(self.script.encode()).digest()).decode()


def panel_of(model: Model, features: Sequence[Model] = ()) -> Panel:
    """It also shows the models of some features. A field on a mesh is shown only by those."""
    space, middle = model.space, model.space.inputs(model.space.free / 2)
    interval = _kind_of_interval(model, middle)
    outputs_alone = [one for one in model.fits if not isinstance(one, FieldModel)] if model.samples.curves else [model]
    parts = [without_svd(part) for part in (*outputs_alone, *features)]
    typical = np.vstack([_typical_errors(part) for part in parts]) if interval == "typical" else None

    def results(x: jax.Array) -> jax.Array:
        """`(columns, 3)` the prediction and its interval, or `(columns, 1)`."""
        x = jnp.asarray(filled(x, space.conditions, space.levels))
        ends = [[one.predict(x), *(one.predict_interval(x, LEVEL) if interval == "own" else ())] for one in parts]
        rows = jnp.vstack([jnp.stack(own, axis=-1).reshape(-1, len(own)) for own in ends])
        return rows if typical is None else rows + typical

    outputs: dict[str, int] = {}
    curves, start = {}, 0
    for part in parts:
        names = part.samples.targets
        if part.samples.curves or part.is_field:
            curves["The field" if part.is_field else part.targets[0]] = {"start": start, **_axis_of(part)}
        if not part.samples.curves:
            shown = np.unique(np.linspace(0, len(names) - 1, MOST_OUTPUTS).round().astype(int)).tolist()
            outputs |= {names[j]: start + j for j in shown}
        start += len(names)

    fields = [_field(model, j, value) for j, value in enumerate(middle.tolist())]
    ties, totals = space.scaled_ties()
    data: Json = {
        "program": program_of(results, len(middle)),
        "applies": program_of(lambda x: jnp.asarray(applies(x, space.conditions, space.levels)), len(middle)),
        "failing": _failing(model),
        "risky": 1 - SAFE,
        "level": interval and f"{100 * LEVEL:g} %",
        "width": 3 if interval else 1,
        "curves": list(curves.values()),
        "names": model.names,
        "lower": [field.low for field in fields],
        "upper": [field.high for field in fields],
        "digits": [field.digits for field in fields],
        "whole": [field.is_whole for field in fields],
        "logged": space.logged.tolist(),
        "ties": ties.tolist(),
        "totals": totals.tolist(),
    }
    script = "\n".join(files(__package__).joinpath(name).read_text("utf-8") for name in ("program.js", "what_if.js"))
    return Panel(fields, outputs, list(curves), interval, data, script)


def _failing(
    model: Model,
    beside: float = 0.01,  # of each input's range, within which a design counts as one that has failed
) -> Json | None:
    """The program of the chance that a run at a point `(n,)` fails, or None if no run has failed.

    The classifier is the one that a search uses. But beside a failed run, even a stray one, the chance is 1.
    """
    if not (success := SuccessClassifier.of(model.samples, model.space)):
        return None
    features, edge, failed = success.features, success.edge, success.features(failed_runs(model))

    def chance(x: jax.Array) -> jax.Array:
        is_beside = (jnp.abs(features(x) - failed) < beside).all(axis=1).any()
        return jnp.maximum(chance_of_failing(edge, padded(features(x), len(edge.mean))), is_beside)

    return program_of(chance, len(model.names))


def _axis_of(model: Model) -> Json:
    """Of a curve; or of a field, whose outputs stand in their order."""
    y, axes = model.samples.y, [axis for axis in model.samples.curves if isinstance(axis, Axis)]
    return {
        "places": [f"{place:.5g}" for place in axes[0].places] if axes else model.targets,
        "unit": (axes[0].unit() if axes else np.linspace(0, 1, y.shape[1])).round(5).tolist(),
        "ends": np.nanquantile(y[is_inlier(model)], [0, 1]).tolist(),
    }


def _field(model: Model, j: int, value: float) -> Field:
    space, is_whole = model.space, j in model.space.integers
    labels, low, high = space.levels[j] if space.levels else (), float(space.lower[j]), float(space.upper[j])
    digits = digits_for(low, high)
    if is_whole:
        low, high = float(np.ceil(low)), float(np.floor(high))
    elif not labels and high > low:
        (low, high), value = rounded_outwards(low, high), float(f"{value:.{digits}g}")
    choices = dict(zip(labels, codes_of(labels).tolist(), strict=True))
    conditions = (one.in_words(model.names, space.levels) for one in space.conditions if one.input == j)
    condition = next(conditions, "").removeprefix(f"{model.names[j]} applies ")
    return Field(model.names[j], value, low, high, digits, is_whole, choices, condition)


def _kind_of_interval(
    model: Model,
    x: np.ndarray,
    most_factorised: int = 1300,  # observations, which take a browser some seconds for each draw
) -> str | None:
    processes = jax.tree.leaves(model.predictor, is_leaf=lambda part: isinstance(part, Process))
    if any(isinstance(one, Process) and _observations(one) > most_factorised for one in processes):
        return None if model.diagnostics.q2 is None else "typical"
    try:
        for one in model.fits:
            (one.at_sites if isinstance(one, FieldModel) else one).predict_interval(x, LEVEL)
    except InputError:  # it has no intervals, or none at this level
        return None
    return "own"


def _observations(draws: Process) -> int:
    return draws.value_noise.shape[1] + (0 if draws.gradient_error is None else draws.gradient_error.noise[0].size)


def _typical_errors(model: Model) -> np.ndarray:
    """`(columns, 3)` to add to the predictions."""
    sizes = [np.quantile(np.nan_to_num(abs(fit.diagnostics.residuals)), LEVEL, axis=0) for fit in model.fits]
    return np.outer(np.hstack(sizes), [0, -1, 1])
