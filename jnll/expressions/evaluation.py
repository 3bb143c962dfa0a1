"""The value of a tree: on predictions, which may be traced, or in each run."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from jnll.data.curves import Axis, Curves
from jnll.data.fields.runs import Fields
from jnll.errors import InputError
from jnll.expressions.curves import Curve, NoValue
from jnll.expressions.fields import Field
from jnll.expressions.tree import ARITHMETIC, CURVE, FIELD, Node
from jnll.numerics.arrays import Array

Column: TypeAlias = np.ndarray | Curves | Fields  # an input or an output, in all runs


def evaluated(node: Node, known: Mapping[str, Any]) -> Any:
    """`known` has a number, an array, a `Curve` or a `Field` for each name. It may have a feature instead."""
    if node.operation == "name" or (node.is_feature and node.label in known):
        return known[node.label]
    if node.operation == "constant":
        return np.float64(node.value)
    if node.operation == "file":
        places, values, is_log = node.value
        return Curve(np.array(places), np.array(values), is_log, missing=np.zeros(0))
    arguments = [evaluated(argument, known) for argument in node.arguments]
    if node.operation not in ARITHMETIC:
        method = getattr(arguments[0], node.operation)
        return method(*arguments[1:]) if node.value is None else method(node.value)
    if node.kind in (CURVE, FIELD):
        return (Curve if node.kind == CURVE else Field).combined(ARITHMETIC[node.operation], *arguments)
    return ARITHMETIC[node.operation](*arguments)


def on_predictions(feature: Node, axis: Axis, values: Array) -> Array:
    """`(...)` a feature that `needs_only_its_curve`, of whole curves `(..., m)`."""
    return evaluated(feature, {feature.names[0]: Curve(np.array(axis.places), values, axis.is_log)})


def on_runs(node: Node, column_of: Callable[[str], Column], rows: int) -> np.ndarray:
    """`(rows,)` a number in each run, or NaN where it has none. It is an error if no run reaches far enough."""
    columns = {name: column_of(name) for name in node.names}
    curves = {name: Curve.of_runs(own) for name, own in columns.items() if isinstance(own, Curves)}

    def cell(name: str, row: int) -> Curve | Field | float | None:
        if isinstance(column := columns[name], np.ndarray):
            return None if np.isnan(column[row]) else column[row]
        return Field.of_run(column, row) if isinstance(column, Fields) else curves[name][row]

    values, cause = np.full(rows, np.nan), None
    for row in range(rows):
        known = {name: cell(name, row) for name in columns}
        try:
            with np.errstate(all="ignore"):
                values[row] = np.nan if None in known.values() else evaluated(node, known)
        except NoValue as error:
            cause = error
        except InputError as error:
            raise InputError(f"{node.text} cannot be worked out. {error}") from None
    if cause and np.isnan(values).all():
        raise NoValue(f"{node.text} has no value{' in any run' * (rows > 1)}. {cause}")
    return np.where(np.isfinite(values), values, np.nan)
