"""The flags of `jnll calibrate`, as `jnll.calibrate` takes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jnll.data.arrays import listing
from jnll.data.curves import Curves
from jnll.data.features import features_in
from jnll.data.names import fold, without_unit
from jnll.errors import InputError
from jnll.io.run_table import number_in
from jnll.io.tables.reading import by_runs, load_table
from jnll.io.tables.table import Table
from jnll.model.model import Model


def files_in(texts: Sequence[str]) -> list[str]:
    return [value for _, value in map(_split, texts) if _is_file(value)]


def observed_in(texts: Sequence[str], model: Model) -> Any:
    """The rows of any tables are the experiments. What is given by name goes for each of them."""
    shared: dict[str, Any] = {}
    experiments: list[dict[str, Any]] = []
    for name, value in map(_split, texts):
        if not _is_file(value):
            shared[name] = _number(value, "--observed")
        elif curves := _curves(table := load_table(value), name, model):
            shared |= curves
        elif len(rows := _rows(table, value, model)) == 1 and not rows[0].keys() & {*model.names, *shared}:
            shared |= rows[0]
        else:
            experiments += rows
    if "" in shared and (len(shared) > 1 or experiments):
        raise InputError("--observed needs a name with each value, if there are several.")
    return shared[""] if "" in shared else [row | shared for row in experiments] or shared


def noise_in(texts: Sequence[str], model: Model) -> Any:
    """A bare number beside named ones stands for all other outputs."""
    named: dict[str, float] = {}
    for name, value in map(_split, texts):
        named |= _rows(load_table(value), value, model)[0] if _is_file(value) else {name: _number(value, "--noise")}
    if "" not in named:
        return named or None
    rest = named.pop("")
    return dict.fromkeys(model.targets, rest) | named if named else rest


def _curves(table: Table, name: str, model: Model) -> dict[str, Any]:
    """From a table whose first column is the axis; or none, if it is one of experiments."""
    curves, labels = [axis.name for axis in model.samples.curves], table.labels
    if not curves or (not name and len(table.lines) < 2):
        return {}
    named = {own: j for j, label in enumerate(labels) if j and (own := _known(label, model)) in curves}
    is_bare = not named and len(labels) == 2 and not _known(labels[0], model)
    if name or (is_bare and len(curves) == 1):
        named = {name or curves[0]: named.get(name, len(labels) - 1)}
    elif is_bare:
        raise InputError(f"Which curve is measured? Write NAME=FILE, with one of {listing(curves)}.")
    is_one_run = name or np.all(np.diff(table.values[:, 0]) != 0) or len(labels) == len(named) + 1
    is_numeric = not any(table.is_text_column(j) for j in named.values())
    return {own: Curves(*table.values[:, [0, j]].T) for own, j in named.items()} if is_one_run and is_numeric else {}


def _rows(table: Table, path: str, model: Model) -> list[dict[str, Any]]:
    curves = [axis.name for axis in model.samples.curves]
    table, recorded = by_runs(table, path, load_table, None, curves, None, None, None)
    columns: dict[str, Any] = {}
    for j, label in enumerate(table.labels):
        if (name := _known(label, model)) is not None:
            is_label = name in model.names and model.space.categorical[model.names.index(name)]
            columns[name] = recorded.get(label) or (table.typed(j) if is_label else table.values[:, j].tolist())
    if not columns.keys() - set(model.names):
        raise InputError(
            f"{Path(path).name} has no column for {listing(model.targets)}. It has {listing(table.labels)}."
        )
    return [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]


def _known(label: str, model: Model) -> str | None:
    """The input, output or feature that a column holds."""
    names = {fold(spell(name)): name for spell in (without_unit, str) for name in (*model.names, *model.targets)}
    if name := names.get(fold(label), names.get(fold(without_unit(label)))):
        return name
    return label if "(" in label and label in features_in([label], [one.name for one in model.samples.curves]) else None


def _split(text: str) -> tuple[str, str]:
    return ("", text) if _is_file(text) else text.rpartition("=")[::2]


def _is_file(text: str) -> bool:
    return bool(np.isnan(number_in(text))) and Path(text).is_file()


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes VALUE, NAME=VALUE or a table, and {text!r} is no number and no file.") from None
