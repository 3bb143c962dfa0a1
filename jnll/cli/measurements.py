"""The flags of `jnll calibrate`, as `jnll.calibrate` takes them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jnll.cli.loading import categories_of
from jnll.cli.options import by_name
from jnll.cli.output import say
from jnll.data.arrays import listing
from jnll.data.curves import Curves
from jnll.data.fields.runs import Fields
from jnll.data.names import fold, unit_of, without_unit
from jnll.errors import InputError
from jnll.expressions.parsing import feature_in
from jnll.expressions.tree import Vocabulary
from jnll.io.fields.point_tables import coordinate_columns, points_in, value_columns
from jnll.io.files import naming
from jnll.io.run_table import number_in
from jnll.io.tables.column_names import bare
from jnll.io.tables.curve_files import axis_and_others
from jnll.io.tables.curves import one_column
from jnll.io.tables.reading import by_runs, load_table
from jnll.io.tables.table import Table
from jnll.io.tables.usable import is_named_counter
from jnll.model.model import Model


def files_in(texts: Sequence[str]) -> list[str]:
    return [value for _, value, _ in map(_split, texts) if _is_file(value)]


def require_readable(texts: Sequence[str]) -> None:
    """That each has a number or a file, which can be checked before there is a model."""
    for _, value, _ in map(_split, texts):
        if not _is_file(value):
            _number(value, "A measurement")


def observed_in(texts: Sequence[str], model: Model) -> Any:
    """The rows of any tables are the experiments. What is given by name goes for each of them."""
    shared: list[tuple[str, Any]] = []
    experiments: list[dict[str, Any]] = []
    for name, value, column in map(_split, texts):
        name = _known(name, model) or name
        if not _is_file(value):
            shared.append((name, _number(value, "--observed")))
            continue
        with naming(value):
            if sensors := _sensors(table := load_table(value), name, column, model):
                shared += sensors.items()
            elif curves := _curves(table, value, name, column, model):
                shared += curves.items()
            elif column:
                raise InputError(f"A column is picked only for a curve, as in NAME={value}:{column}.")
            elif len(rows := _rows(table, value, model)) == 1 and not rows[0].keys() & {*model.names, *dict(shared)}:
                shared += rows[0].items()
            else:
                experiments += rows
    rows = [by_name([*row.items(), *shared], "--observed") for row in experiments or [{}]]
    if "" in rows[0] and len(rows[0]) > 1:
        raise InputError("--observed needs a name with each value, if there are several.")
    return rows[0].get("", rows if experiments else rows[0])


def noise_in(texts: Sequence[str], model: Model) -> Any:
    """A bare number beside named ones stands for all other outputs. A square table is a covariance matrix."""
    pairs: list[tuple[str, Any]] = []
    for name, value, column in map(_split, texts):
        name = _known(name, model) or name
        if not _is_file(value):
            pairs.append((name, _number(value, "--noise")))
            continue
        with naming(value):
            table = load_table(value)
            columns = [one_column(table, column, "--noise")] if column else list(range(len(table.labels)))
            if column or name or (len(table.lines) == len(columns) > 1 and not table.names):
                if cause := table.failures([], columns)[1]:
                    raise InputError(cause)
                pairs.append((name, table.values[:, columns[0] if len(columns) == 1 else columns]))
            else:
                pairs += dict.fromkeys(pair for row in _rows(table, value, model) for pair in row.items())
    named = by_name(pairs, "--noise")
    if "" not in named:
        return named or None
    rest = named.pop("")
    return dict.fromkeys(model.targets, rest) | named if named else rest


def _sensors(table: Table, name: str, column: str, model: Model) -> dict[str, Fields]:
    """A field that is measured at the points of a table; or none, if the table has no coordinates."""
    fields = [own.name for own in model.samples.curves if own.kind == "field" and name in ("", own.name)]
    if not fields or not (name or coordinate_columns(table)):
        return {}
    if len(fields) > 1:
        raise InputError(f"Which field is measured? Write NAME=FILE, with one of {listing(fields)}.")
    points_in(table)  # which checks the coordinates
    named = value_columns(table)
    chosen = [own for key, own in named.items() if bare(key) == bare(column or fields[0])] or list(named.values())
    if len(chosen) != 1:
        raise InputError(f"Which of {listing(list(named))} is {fields[0]}? Write {fields[0]}=FILE:COLUMN.")
    if cause := table.failures([], chosen[0])[1]:
        raise InputError(cause)
    points, readings = (table.values[:, own] for own in (list(coordinate_columns(table).values()), chosen[0]))
    return {fields[0]: Fields(points, [readings])}


def _curves(table: Table, path: str, name: str, column: str, model: Model) -> dict[str, Curves]:
    """The measured curves in a table with a row for each place; or none, if it has one for each experiment."""
    curves, labels = list(model.samples.axes), table.labels
    if name not in curves and (name or not curves or len(table.lines) < 2):
        return {}
    known = [_known(label, model) or "" for label in labels]
    along, others, _ = axis_and_others(
        table, column or name or next((own for own in known if own in curves), curves[0])
    )
    columns = [(known[j], j) for j in others if known[j] in ([name] if name else curves)]
    is_numeric = not any(table.is_text_column(j) for _, j in columns)
    if not name and (not is_numeric or (any(known) and not columns)):
        return {}
    if not name and not columns and len(curves) > 1:
        raise InputError(f"Which curve is measured? Write NAME=FILE, with one of {listing(curves)}.")
    name = name or curves[0]
    if column or (not columns and len(others) == 1):
        columns = [(name, one_column(table, column or others[0], "--observed"))]
    if not others:
        raise InputError(f"There are no numbers beside {labels[along]}.")
    if not columns:
        raise InputError(f"Which of {listing(labels)} is {name}? Write --observed {name}={path}:COLUMN.")
    if known[along] in model.names or (is_named_counter(table, along) and not np.diff(table.values[:, along]).all()):
        raise InputError(f"A curve's file holds one experiment, and starts with its axis. Leave out {labels[along]}.")
    _check_columns(table, path, [("", along), *columns])
    if cause := table.failures([along])[1]:
        raise InputError(cause)
    if len(falling := table.lines[1:][np.diff(table.values[:, along]) < 0]):
        raise InputError(
            f"The axis {labels[along]} falls on {table.place} {falling[0]}. "
            f"If that column is the curve, write --observed {name}={path}:{labels[along]}."
        )
    return by_name(((own, Curves(*table.values[:, [along, j]].T)) for own, j in columns), "The header")


def _rows(table: Table, path: str, model: Model) -> list[dict[str, Any]]:
    curves = list(model.samples.axes)
    table, recorded = by_runs(table, path, load_table, _refuse, target=curves)
    columns = [(name, j) for j, label in enumerate(table.labels) if (name := _known(label, model))]
    if all(name in model.names for name, _ in columns):
        raise InputError(f"There is no column for {listing(model.targets)}. There are {listing(table.labels)}.")
    categories = categories_of(model)
    _check_columns(table, path, columns, categories)
    cells = {
        name: recorded.get(table.labels[j]) or (table.typed(j) if name in categories else table.values[:, j].tolist())
        for name, j in by_name(columns, "The header").items()
    }
    return [dict(zip(cells, row, strict=True)) for row in zip(*cells.values(), strict=True)]


def _check_columns(table: Table, path: str, columns: list[tuple[Any, int]], categories: Sequence[str] = ()) -> None:
    """Refuse a bad cell or another unit in the columns that are used for these names, and name the other columns."""
    for name, j in columns:
        if unit_of(name) and table.unit(j) not in ("", unit_of(name)):
            raise InputError(f"{table.labels[j]} is in {table.unit(j)}, but the model has {name}.")
    if cause := table.failures([], [j for name, j in columns if name not in categories])[1]:
        raise InputError(cause)
    if spare := [label for j, label in enumerate(table.labels) if j not in {j for _, j in columns}]:
        say(f"Left out of {Path(path).name}: {listing(spare)}.", error=True)


def _refuse(cause: str) -> None:
    raise InputError(cause)


def _known(label: str, model: Model) -> str | None:
    """The input, output or feature that a column holds."""
    names = (*model.names, *model.targets)
    spellings = {fold(spell(name)): name for spell in (without_unit, str) for name in names}
    if name := label if label in names else spellings.get(fold(label), spellings.get(fold(without_unit(label)))):
        return name
    return label if feature_in(label, Vocabulary.of(model.samples)) else None


def _split(text: str) -> tuple[str, str, str]:
    """The three parts of `NAME=VALUE:COLUMN`. The first and the last may be empty."""
    name, value = ("", text) if _is_file(text) else text.rpartition("=")[::2]
    path, _, column = value.rpartition(":")
    return (name, path, column) if _is_file(path) else (name, value, "")


def _is_file(text: str) -> bool:
    return bool(np.isnan(number_in(text))) and Path(text).is_file()


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes VALUE, NAME=VALUE or a table, and {text!r} is no number and no file.") from None
