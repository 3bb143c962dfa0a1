"""Measurements in the forms that users have them, as a list of experiments."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jnll.data.arrays import Numbers, as_floats, as_mapping, column_names, find_columns, listing
from jnll.data.categories import labelled
from jnll.data.curves import Curves
from jnll.data.fields.places import Sites
from jnll.data.fields.runs import Fields
from jnll.data.names import fold
from jnll.data.samples import Samples
from jnll.errors import InputError
from jnll.expressions.parsing import feature_in
from jnll.expressions.tree import Vocabulary
from jnll.model.model import Model

Observed: TypeAlias = Any  # as `calibrate` describes


class Experiment(NamedTuple):
    settings: dict[str, object]  # the known inputs
    measured: dict[str, float | Curves]  # by output or feature
    is_known: dict[str, np.ndarray]  # for each output that was given, which of its points have a value


def experiments_of(model: Model, observed: Observed, most: int = 200) -> list[Experiment]:
    """With any that have no measured value."""
    rows = _rows(model, observed)
    if len(rows) > most:
        raise InputError(f"There are {len(rows)} experiments, past the limit of {most}.")
    given = [_experiment(model, row) for row in rows]
    experiments = [one for one in given if one.measured]
    if not experiments:
        raise InputError("observed must hold a finite value of at least one output.")
    for number, one in enumerate(experiments, 1):
        if differing := sorted(one.settings.keys() ^ experiments[0].settings.keys()):
            raise InputError(f"Only one of the experiments 1 and {number} gives {listing(differing)}.")
    return given


def measured_names(experiments: Sequence[Experiment]) -> list[str]:
    """The outputs and features that any experiment measured, each once."""
    return list(dict.fromkeys(name for one in experiments for name in one.measured))


def _rows(model: Model, observed: Observed) -> list[Mapping[str, Any]]:
    if isinstance(observed, list | tuple) and observed and all(as_mapping(one) is not None for one in observed):
        return [row for one in observed for row in _rows(model, one)]
    if isinstance(observed, Samples):
        settings = dict(zip(observed.names, labelled(observed.x, observed.levels).T, strict=True))
        columns = settings | {name: observed.output(name) for name in observed.outputs}
    elif names := column_names(observed):
        columns = {name: list(observed[name]) for name in names}
    elif (given := as_mapping(observed)) is not None:
        columns = dict(given)
    elif model.samples.curves and len(model.targets) == 1:
        columns = {model.targets[0]: observed}
    else:
        return [_by_position(model, observed)]

    columns = {name: own for pair in columns.items() for name, own in _sensors(model, *pair).items()}
    curves, known = list(model.samples.axes), set(map(fold, (*model.names, *model.targets)))
    axes = [name for name in columns if fold(name) not in known and not feature_in(name, Vocabulary.of(model.samples))]
    if curves and len(axes) == 1 and len(columns) > 1:  # as in the two columns t, v
        axis = columns.pop(axes[0])
        columns = {name: Curves(axis, own) if fold(name) in map(fold, curves) else own for name, own in columns.items()}
    cells = {name: _cells(model, name, column) for name, column in columns.items()}
    count = max(map(len, cells.values()), default=0)
    for name, own in cells.items():
        if len(own) not in (1, count):
            raise InputError(f"{name} has {len(own)} entries, but there are {count} experiments.")
    return [{name: own[row % len(own)] for name, own in cells.items()} for row in range(count)]


def _sensors(model: Model, name: str, column: Any, most: int = 50) -> dict[str, Any]:
    """A measured field as a feature for each of its points, such as `T(0.2, 0.5)`. Any other column stays."""
    sites = next((own for own in model.samples.curves if fold(own.name) == fold(name)), None)
    if not isinstance(sites, Sites):
        return {name: column}
    if not isinstance(column, Fields) or len(column.points) != 1:
        raise InputError(f"{name} is a field, so give its sensors as jnll.Fields(points, values), or as {name}(1, 2).")
    points, count = column.points_of(column.meshes[0]), column.components
    if len(points) * count > most:
        raise InputError(f"{name} has {len(points) * count} measured values, past the limit of {most} sensors.")
    components = [""] if count == 1 else [f"[{k}]" for k in range(count)]
    names = [f"{sites.name}{own}({', '.join(f'{c:.12g}' for c in point)})" for point in points for own in components]
    if len(set(names)) < len(names):
        raise InputError(f"Two sensors of {name} are at the same point. Give them as experiments of their own.")
    return dict(zip(names, np.transpose([column.grid(row).ravel() for row in range(len(column))]), strict=True))


def _cells(model: Model, name: str, column: Any) -> list:
    """One for each experiment, or one for all."""
    axis = next((axis for axis in model.samples.curves if fold(axis.name) == fold(name)), None)
    if axis is None:
        if isinstance(column, Curves):
            raise InputError(f"{name} is measured as a curve, but the model has no curve of that name.")
        return np.ravel(np.asarray(column, object)).tolist()
    if isinstance(column, list) and any(isinstance(one, Curves) for one in column):
        return [one if isinstance(one, Curves) else None for one in column]
    if not isinstance(column, Curves):
        values = as_floats(column, name)
        is_two_columns = values.shape[1:] == (2,) and len(axis.places) > 2
        column = Curves(*values.T) if is_two_columns else Curves(axis.places, values)
    return [column] if column.values.ndim == 1 else [column[row] for row in range(len(column))]


def _experiment(model: Model, row: Mapping[str, Any]) -> Experiment:
    found, inputs = Experiment({}, {}, {}), set(map(fold, model.names))
    for name, cell in row.items():
        if name not in model.targets and fold(name) in inputs:
            found.settings[model.names[find_columns([name], model.names)[0]]] = cell
        elif isinstance(cell, Curves):
            if (is_known := ~np.isnan(cell.values)).sum() > 1:
                name = output_name(model, name)
                found.measured[name] = Curves(cell.axis[is_known], cell.values[is_known])
                found.is_known[name] = is_known
        elif np.isinf(value := as_floats(np.nan if cell is None else cell, name).item()):
            raise InputError(f"The measured {name} must be finite.")
        elif not np.isnan(value):
            name = output_name(model, name)
            found.measured[name], found.is_known[name] = value, np.ones(1, bool)
        else:
            found.is_known[name] = np.zeros(1, bool)
    return found


def output_name(model: Model, name: str) -> str:
    if name in model.targets:
        return name
    is_feature = model.samples.curves and "(" in name and model[name]
    return name.strip() if is_feature else model.targets[find_columns([name], model.targets)[0]]


def _by_position(model: Model, given: Numbers) -> dict[str, float]:
    numbers = as_floats(given, "observed").ravel()
    if len(numbers) != len(model.targets):
        raise InputError(f"observed must name outputs, or have a number for each of {listing(model.targets)}.")
    return dict(zip(model.targets, numbers.tolist(), strict=True))
