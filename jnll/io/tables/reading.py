"""From a file to samples."""

import os
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from jnll.data.arrays import Bounds, find_columns, listing
from jnll.data.gradient_scales import convert_gradients
from jnll.data.names import without_unit
from jnll.data.samples import Samples, default_names
from jnll.errors import InputError, JnllWarning
from jnll.io.files import read_bytes, read_stream
from jnll.io.tables.binary import binary_table
from jnll.io.tables.column_names import pick
from jnll.io.tables.delimited import DELIMITERS, rows_of
from jnll.io.tables.encoding import decode
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.tables.roles import Roles, find_roles
from jnll.io.tables.table import Table, table_of
from jnll.io.tables.two_files import joined, joined_columns
from jnll.io.tables.usable import looks_like_ids, usable_columns
from jnll.io.text_out import as_written

__all__ = ["read_table"]

Source = str | os.PathLike | IO


def read_table(
    source: Source,
    inputs: Any = None,
    target: Any = None,
    gradients: Any = None,
    *,
    outputs: Source | None = None,
    skip_failed: bool = False,
    gradient_scale: str = "raw",
    log_inputs: Any = None,
    bounds: Any = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
) -> Samples:
    """Read simulation runs from a text, xlsx, Parquet, NumPy or .mat table. `samples.notes` says how.

    What is left out is found from the file, as docs/tables.md describes. An error names a setting by its
    command-line flag: `--skip-failed` is `skip_failed=True`.

    Args:
        source: a path, an open file, or "-" for standard input.
        inputs, target, gradients: names, patterns such as "x*", or positions; alone, in a list or joined by
            commas. A position in a string counts from 1 ("2-5"), and an int from 0. `gradients=False` reads none.
        outputs: a second table, with the outputs and any gradients of the same rows.
        skip_failed: drop the rows that lack an input or the output.
        gradient_scale, log_inputs, bounds: what the gradients are derivatives by; see `convert_gradients`.
        delimiter, decimal, encoding, header, sheet: settle what the file leaves in doubt.

    >>> import io
    >>> samples = read_table(io.StringIO("span;chord;lift;dchord;dspan\\n1,5;2;3;0,25;4\\n"))
    >>> samples.names, samples.target, samples.grad
    (('span', 'chord'), 'lift', array([[4.  , 0.25]]))
    """
    table = load_table(source, delimiter, decimal, encoding, header, sheet)
    if outputs is not None:
        results = load_table(outputs, delimiter, decimal, encoding, header, sheet)
        table, (inputs, target, gradients) = (
            joined(table, results),
            joined_columns(table, results, inputs, target, gradients),
        )
    roles = find_roles(table, inputs, target, gradients)
    failed, cause = table.failures([*roles.inputs, roles.target], list(roles.gradients.values()))
    lines = listing(table.lines[failed].tolist())
    if np.isnan(table.values[:, roles.target]).all() and not table.is_text_column(roles.target):
        raise InputError(f"The output {table.labels[roles.target]} is empty. Fill it, or pick another with --target.")
    if failed.all():
        raise InputError(f"{cause} No row of the table is whole.")
    if failed.any() and not skip_failed:
        raise InputError(f"{cause} Failed runs: {table.place} {lines}. Mend them, or drop them with --skip-failed.")

    values = table.values[~failed]
    names = default_names(len(roles.inputs)) if roles.unnamed else [table.labels[j] for j in roles.inputs]
    unknown = np.full(len(values), np.nan)
    grad = np.column_stack([values[:, roles.gradients[j]] if j in roles.gradients else unknown for j in roles.inputs])
    origin = _name(source) + ("" if outputs is None else f" and {_name(outputs)}")
    notes = [f"Read {len(values)} rows from {origin}.", *table.notes, *_role_notes(table, roles)]
    for message in roles.warnings:
        warnings.warn(message, JnllWarning, stacklevel=2)
    if failed.any():
        notes.append(f"Dropped {failed.sum()} failed run{'s' * int(failed.sum() > 1)}: {table.place} {lines}.")
    output = "y" if roles.unnamed else table.labels[roles.target]
    samples = Samples(
        values[:, roles.inputs],
        values[:, roles.target],
        grad if roles.gradients else None,
        names,
        output,
        notes,
        table.lines[~failed] if table.place == "line" else None,
    )
    logged = [] if log_inputs is None or log_inputs is False else pick(log_inputs, names, "--log-inputs")[0]
    if gradient_scale == "raw" and not logged:
        return samples
    return convert_gradients(samples, gradient_scale, logged, bounds)


def read_points(
    source: Source, names: tuple[str, ...], bounds: Bounds, inputs: Any = None, **form: Any
) -> tuple[np.ndarray, list[str]]:
    """The columns of a table that hold these inputs, `(rows, n)`, and notes on the reading."""
    table = load_table(source, **form)
    labels, n = table.labels, len(names)
    if inputs is not None:
        columns = pick(inputs, labels, "--inputs", table.aliases)[0]
    elif table.names is None:
        columns = _unnamed_points(table, bounds)
    else:
        plain = [label if label in names else without_unit(label) for label in labels]
        has_units = any(without_unit(name) != name for name in names)
        found = labels if has_units else plain
        columns = find_columns([as_written(name) if as_written(name) in found else name for name in names], found)
    if len(columns) != n:
        raise InputError(f"The model has {n} inputs, but the table gives {len(columns)}. Pick them with --inputs.")
    failed, cause = table.failures(columns)
    if failed.any():
        raise InputError(cause)
    note = f"Read {len(failed)} rows from {_name(source)}, with the inputs in {listing([labels[j] for j in columns])}."
    return table.values[:, columns], [note, *table.notes]


def _unnamed_points(table: Table, bounds: Bounds) -> list[int]:
    """A column to spare may be an output after the inputs, or ids before them. The bounds tell which."""
    n, usable, (lower, upper) = len(bounds[0]), usable_columns(table), bounds
    everything = list(range(table.values.shape[1]))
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


def load_table(
    source: Source,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
) -> Table:
    if isinstance(source, str | os.PathLike):
        piped = source == "-"
        content = (
            read_stream(sys.stdin.buffer, _name(source), MOST_BYTES) if piped else read_bytes(Path(source), MOST_BYTES)
        )
    elif hasattr(source, "read"):
        content = read_stream(source, _name(source), MOST_BYTES)
    else:
        raise InputError(f"A table is a path or an open file, not {type(source).__name__}. Pass a data frame to fit.")
    if (table := binary_table(content, header, decimal, sheet)) is not None:
        if not table.values.size:
            raise InputError("The table has no rows of numbers.")
        return table
    text, notes = decode(content, encoding)
    del content
    rows, delimiter = rows_of(text, delimiter)
    table = table_of(rows, delimiter == " ", header, decimal)
    separated = f"The cells are separated by {DELIMITERS.get(delimiter, repr(delimiter))}s."
    return replace(table, notes=[separated, *notes, *table.notes])


def _name(source: Source) -> str:
    if not isinstance(source, str | os.PathLike):
        return "an open file"
    return "standard input" if source == "-" else Path(source).name


def _role_notes(table: Table, roles: Roles) -> list[str]:
    labels = table.labels
    pairs = [f"{labels[column]} for {labels[j]}" for j, column in roles.gradients.items()]
    used = {*roles.inputs, roles.target, *roles.gradients.values()}
    left_out = [label for j, label in enumerate(labels) if j not in used]
    return [
        f"Inputs ({len(roles.inputs)}): {listing([labels[j] for j in roles.inputs], 24)}.",
        f"Target: {labels[roles.target]}.",
        f"Gradients ({len(pairs)}): {listing(pairs, 8)}." if pairs else "Gradients: none.",
        *([f"Left out: {listing(left_out)}."] if left_out else []),
    ]
