"""From a file to points at which to ask a model."""

from typing import Any

import numpy as np

from jnll.data.arrays import Bounds, find_columns, listing
from jnll.data.names import fold, without_unit
from jnll.data.samples import Samples, changed
from jnll.errors import InputError
from jnll.io.tables.labels import with_codes, with_fillers
from jnll.io.tables.reading import Source, load_table, name_of
from jnll.io.tables.table import Table
from jnll.io.tables.usable import looks_like_ids, usable_columns
from jnll.io.text_out import as_written


def read_points(
    source: Source, like: Samples, bounds: Bounds, inputs: Any = None, **form: Any
) -> tuple[np.ndarray, list[str]]:
    """The columns of a table that hold the inputs of these samples, `(rows, n)`, and notes on how it was read."""
    return _points(load_table(source, **form), name_of(source), like, bounds, inputs)


def read_runs_for(source: Source, like: Samples, bounds: Bounds, inputs: Any = None, **form: Any) -> Samples:
    """The runs of a table that has the inputs of these samples, and some of their outputs."""
    table = load_table(source, **form)
    x, notes = _points(table, name_of(source), like, bounds, inputs)
    y = np.full((len(x), len(like.targets)), np.nan)
    if table.names is None:  # the outputs follow the inputs
        found = table.values[:, usable_columns(table)[len(like.names) :][: len(like.targets)]]
        y[:, : found.shape[1]] = found
    else:
        spellings = {fold(spell(label)): j for spell in (without_unit, str) for j, label in enumerate(table.labels)}
        for k, name in enumerate(like.targets):
            if (j := spellings.get(fold(name), spellings.get(fold(as_written(name))))) is not None:
                y[:, k] = table.values[:, j]
    y[~np.isfinite(y)] = np.nan
    has_output = ~np.isnan(y).all(axis=1)
    if not has_output.any():
        raise InputError(
            f"{name_of(source)} has no numbers for {listing(like.targets)}. It has {listing(table.labels)}."
        )
    if not has_output.all():
        notes.append(f"Left out {table.where(~has_output)}, for want of an output.")
    lines = table.lines if table.place == "line" else None
    return changed(
        like, x=x, y=y if like.y.ndim > 1 else y[:, 0], grad=None, noise=None, lines=lines, notes=tuple(notes)
    )[has_output]


def _points(table: Table, origin: str, like: Samples, bounds: Bounds, inputs: Any) -> tuple[np.ndarray, list[str]]:
    names, levels = like.names, like.levels
    labels, n = table.labels, len(names)
    if inputs is not None:
        columns = table.columns(inputs, "--inputs")
    elif table.names is None:
        columns = list(range(table.has_index, len(labels)))[: n + 1] if any(levels) else _unnamed_points(table, bounds)
    else:
        plain = [label if label in names else without_unit(label) for label in labels]
        has_units = any(without_unit(name) != name for name in names)
        found = labels if has_units else plain
        columns = find_columns([as_written(name) if as_written(name) in found else name for name in names], found)
    if len(columns) != n:
        raise InputError(f"The model has {n} inputs, but the table gives {len(columns)}. Pick them with --inputs.")
    table = with_codes(table, {columns[i]: labels for i, labels in enumerate(levels) if labels})
    table = with_fillers(table, columns, like.conditions, levels)
    failed, cause = table.failures(columns)
    if failed.any():
        raise InputError(cause)
    note = f"Read {len(failed)} rows from {origin}, with the inputs in {listing(table.labels_of(columns))}."
    return table.values[:, columns], [note, *table.notes]


def _unnamed_points(table: Table, bounds: Bounds) -> list[int]:
    """A column to spare may be an output after the inputs, or ids before them. The bounds tell which."""
    n, usable, (lower, upper) = len(bounds[0]), usable_columns(table), bounds
    everything = list(range(table.width))
    found = next((found for found in (usable, everything) if len(found) in (n, n + 1, 2 * n + 1)), usable)
    if len(found) not in (n + 1, 2 * n + 1):
        return found
    first, second = (
        np.mean(abs(table.values[:, found[start : start + n]] - (lower + upper) / 2) <= upper - lower)
        for start in (0, 1)
    )
    if second > first or (second == first and looks_like_ids(table.values[:, found[0]])):
        raise InputError(
            f"Is column {found[0] + 1} an input, or does it number the rows? "
            f"If it does, pick the inputs with --inputs {found[1] + 1}-{found[n] + 1}."
        )
    return found[:n]
