"""Inputs in one table, and outputs in another."""

from typing import Any

import numpy as np

from jnll.data.names import fold, named_gradients
from jnll.errors import InputError
from jnll.io.tables.column_names import pick
from jnll.io.tables.table import Table
from jnll.io.tables.usable import is_index, is_named_counter, usable_columns


def long_columns(left: Table, right: Table) -> tuple[int | None, int | None]:
    """The columns of the run and of the axis, if the outputs are a long table such as `run, t, v`."""
    if len(right.lines) <= len(left.lines):
        return None, None
    shared = [j for _, j in _shared(left, right)]
    columns = [j for j in range(right.width) if not is_index(right, j)]
    keys = [j for j in columns if is_named_counter(right, j)] + [j for j in columns if j in shared]
    axes = [j for j in columns if j not in keys and not right.is_text_column(j)]
    if not keys or len(axes) < 2 or 2 * len(set(right.typed(keys[0]))) > len(right.lines):
        return None, None
    return keys[0], axes[0]


def matching_rows(left: Table, right: Table) -> np.ndarray:
    """For each row on the left, its row on the right. The two must agree in every column that they share.

    If those columns tell all rows apart, the rows may come in any order.
    """
    if len(left.lines) != len(right.lines):
        raise InputError(
            f"The rows do not match: there are {len(left.lines)} of inputs and {len(right.lines)} of outputs."
        )
    shared = _shared(left, right)
    shared = [(i, j) for i, j in shared if not is_index(left, i)] or shared  # each file may count its own rows
    cells = [(_compared(left, i), _compared(right, j)) for i, j in shared]
    rows = np.arange(len(left.lines))
    if len(set(zip(*(own.astype(str) for own, _ in cells), strict=True))) == len(rows):
        own_order, other_order = (np.lexsort(side) for side in zip(*cells, strict=True))
        rows[own_order] = other_order
    for (i, j), (own, other) in zip(shared, cells, strict=True):
        agrees = own.astype(str) == other[rows].astype(str)
        if not is_named_counter(left, i):
            agrees |= np.isclose(left.values[:, i], right.values[rows, j], rtol=1e-5, atol=0)
        if not agrees.all():
            row = agrees.argmin()
            raise InputError(
                f"The rows do not match: {left.labels[i]} is {left.typed(i)[row]} on {left.where(row)} "
                f"of the inputs, but {right.typed(j)[rows[row]]} on {right.where(rows[row])} of the outputs."
            )
    return rows


def joined(left: Table, right: Table) -> Table:
    """One table with the columns of both, whose rows are already in the same order."""
    width, line_of = left.width, dict(zip(right.lines.tolist(), left.lines.tolist(), strict=True))
    short = {line_of[line]: width + k for line, k in right.short_rows.items() if line in line_of}
    return Table(
        [*_names(left, "x"), *_names(right, "y")],
        np.hstack([left.values, right.values]),
        np.hstack([left.is_text, right.is_text]),
        left.lines,
        [*left.notes, *(f"In the outputs: {note}" for note in right.notes if note not in left.notes)],
        left.unreadable | {width + j: found for j, found in right.unreadable.items()},
        left.short_rows | short,
        left.place,
        cells=lambda column: left.typed(column) if column < width else right.typed(column - width),
    )


def joined_columns(
    left: Table, right: Table, inputs: Any, target: Any, gradients: Any, noise: Any = None
) -> tuple[Any, Any, Any, Any]:
    """The four settings, as places in the joined table. Positions count within each file, or on across both."""
    width, labels = left.width, [*_names(left, "x"), *_names(right, "y")]

    def in_outputs(wanted: Any, flag: str) -> list[int]:
        try:
            return [width + j for j in pick(wanted, labels[width:], flag, right.aliases)[0]]
        except InputError:
            found = pick(wanted, labels, flag)[0] if str(wanted).lstrip("-")[:1].isdigit() else [0]
            if min(found) < width:
                raise
            return found

    x = (
        usable_columns(left, strict=True)
        if inputs is None
        else pick(inputs, labels[:width], "--inputs", left.aliases)[0]
    )
    g = gradients if gradients is None or gradients is False else in_outputs(gradients, "--gradients")
    errors = None if noise is None else in_outputs(noise, "--noise")
    if target is not None:
        return x, in_outputs(target, "--target"), g, errors
    taken = {*named_gradients(labels, range(len(labels))), *(width + j for _, j in _shared(left, right)), *(g or ())}
    y = [width + j for j in usable_columns(right) if width + j not in {*taken, *(errors or ())}]
    if not y:
        raise InputError("The table of outputs has no column of numbers. Pick one with --target.")
    return x, y, g, errors


def _compared(table: Table, column: int) -> np.ndarray:
    return np.array(table.typed(column)) if table.is_text_column(column) else table.values[:, column] + 0.0  # no -0


def _shared(left: Table, right: Table) -> list[tuple[int, int]]:
    """Pairs of columns with the same name."""
    if left.names is None or right.names is None:
        return []
    places = {fold(name): i for i, name in enumerate(left.names) if not fold(name).isdigit()}
    return [(places[fold(name)], j) for j, name in enumerate(right.names) if fold(name) in places]


def _names(table: Table, letter: str) -> list[str]:
    """The names of the columns. Those that have none are called by the letter, and numbered if there are several."""
    return table.names or ([letter] if table.width == 1 else [f"{letter}{j + 1}" for j in range(table.width)])
