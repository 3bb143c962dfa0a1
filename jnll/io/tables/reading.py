"""From a file to samples."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from jnll.data.arrays import listing
from jnll.data.categories import Labels, labels_in, look_alike_labels
from jnll.data.gradient_scales import convert_gradients
from jnll.data.samples import Samples
from jnll.errors import InputError, warn
from jnll.io.files import read_bytes, read_stream
from jnll.io.tables.binary import binary_table
from jnll.io.tables.column_names import bare, pick
from jnll.io.tables.curve_files import from_files
from jnll.io.tables.curves import Failed, Found, from_long, from_wide, names_of, with_curves
from jnll.io.tables.delimited import DELIMITERS, rows_of
from jnll.io.tables.encoding import decode
from jnll.io.tables.labels import (
    category_warnings,
    conditions_in,
    evident_categories,
    holds_labels,
    with_codes,
    with_fillers,
)
from jnll.io.tables.limits import MOST_BYTES
from jnll.io.tables.roles import Roles, find_roles
from jnll.io.tables.table import Table, table_of
from jnll.io.tables.two_files import joined, joined_columns, long_columns, matching_rows

__all__ = ["read_table"]

Source = str | os.PathLike | IO


def read_table(
    source: Source,
    inputs: Any = None,
    target: Any = None,
    gradients: Any = None,
    *,
    outputs: Source | None = None,
    curves: Any = None,
    axis: str | int | None = None,
    run: str | int | None = None,
    categories: Any = None,
    integers: Any = None,
    noise: str | int | Sequence[str | int] | None = None,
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
            Several targets give samples of several outputs.
        outputs: a second table, with the outputs and any gradients of the same rows.
        curves: the columns of a wide table, whose names end in their places. Those like `v(0.1)` are found anyway,
            as is a column that names a file for each run.
        axis, run: of a long table, the column of the places, and the one that tells the runs apart.
        categories, integers: the inputs that are labels, and those that are whole numbers.
        noise: the column with the standard error of the output, or one for each output.
        skip_failed: drop the rows that lack an input, or every output. Their inputs stay in `samples.failed`.
            A curve with a bad cell or an empty file then counts as missing.
        gradient_scale, log_inputs, bounds: what the gradients are derivatives by; see `convert_gradients`.
        delimiter, decimal, encoding, header, sheet: settle what the file leaves in doubt.

    >>> import io
    >>> samples = read_table(io.StringIO("span;chord;lift;dchord;dspan\\n1,5;2;3;0,25;4\\n"))
    >>> samples.names, samples.target, samples.grad
    (('span', 'chord'), 'lift', array([[4.  , 0.25]]))
    """
    load = partial(load_table, delimiter=delimiter, decimal=decimal, encoding=encoding, header=header, sheet=sheet)

    def failed(cause: str) -> None:
        if not skip_failed:
            raise InputError(f"{cause} Mend it, or drop that run's curve with --skip-failed.")
        warn(f"{cause} That run's curve is dropped.")

    by_run = partial(by_runs, load=load, failed=failed, target=target, curves=curves, run=run)
    table = load(source)
    if outputs is None:
        is_plain = target is None and curves is None and axis is None and _has_plain_target(table, inputs, gradients)
        table, recorded = (table, {}) if is_plain else by_run(table, source, inputs=inputs, axis=axis)
        if recorded:
            target = [*table.labels_of(table.columns(target, "--target")), *names_of(recorded)]
    else:
        results = load(outputs)
        key, along = long_columns(table, results)
        results, recorded = by_run(
            results, outputs, axis=along if axis is None else axis, run=key if run is None else run
        )
        order = matching_rows(table, results)
        results, recorded = results.at_rows(order), {name: [own[k] for k in order] for name, own in recorded.items()}
        inputs, target, gradients, noise = joined_columns(table, results, inputs, target, gradients, noise)
        table = joined(table, results)
    labelled = table.columns(categories, "--categories")
    listed, by_pattern = pick(inputs, table.labels, "--inputs", table.aliases)
    labelled += [j for j in listed if j not in by_pattern and table.is_text_column(j) and holds_labels(table, j)]
    errors = table.columns(noise, "--noise")
    roles = find_roles(table, inputs, target, gradients, labelled, errors)
    if found := [j for j in evident_categories(table, roles, is_listed=inputs is not None) if j not in labelled]:
        labelled += found
        table = replace(table, notes=[*table.notes, f"Taken as labels: {listing(table.labels_of(found))}."])
        roles = find_roles(table, inputs, target, gradients, labelled, errors)
    doubts = category_warnings(table, roles.inputs) if inputs is None or outputs else []
    levels = {j: labels_in(table.typed(j)) for j in labelled}
    origin = name_of(source) + ("" if outputs is None else f" and {name_of(outputs)}")
    samples, rows = _samples(
        with_codes(table, levels), roles, levels, table.columns(integers, "--integers"), skip_failed, origin
    )
    samples = with_curves(samples, recorded, rows) if recorded else samples
    for message in (*doubts, *look_alike_labels(samples.levels, samples.names)):
        warn(message)
    logged = [] if log_inputs is False else pick(log_inputs, samples.names, "--log-inputs")[0]
    if gradient_scale == "raw" and not logged:
        return samples
    return convert_gradients(samples, gradient_scale, logged, bounds)


def by_runs(
    table: Table,
    source: Source,
    load: Callable[[Path], Table],
    failed: Failed,
    inputs: Any = None,
    target: Any = None,
    curves: Any = None,
    axis: Any = None,
    run: Any = None,
) -> tuple[Table, Found]:
    """The table with a row for each run and a column that stands in for each wanted curve; and those curves."""
    listed = [] if target is None else target.split(",") if isinstance(target, str) else np.ravel(target).tolist()

    def is_wanted(name: str) -> bool:
        own = re.sub(r"^d(.+)/d.+", r"\1", name)
        return target is None or bare(own) in {bare(str(one)) for one in listed}

    wide: Found = {}
    if axis is None or curves is not None:
        of_inputs = {"x", *(table.labels[j].partition("(")[0] for j in table.columns(inputs, "--inputs"))}
        table, wide = from_wide(table, curves, lambda name: is_wanted(name) and name not in of_inputs, failed)
    try:
        table.columns(target, "--target")
        lacks_target = False
    except InputError:
        lacks_target = True
    home = Path(source).parent if isinstance(source, str | os.PathLike) else Path()
    table, found = from_files(table, home, axis, is_wanted, load, failed, lacks_target)
    if axis is not None and not found:
        return from_long(table, axis, run, inputs, is_wanted, failed)
    return table, found | wide


def _has_plain_target(table: Table, inputs: Any, gradients: Any) -> bool:
    """Whether the table has an output that is one number.

    Then columns such as `p(1)` are inputs, and one that names files is a mere remark.
    """
    if not any(table.is_text_column(j) or "(" in label for j, label in enumerate(table.labels)):
        return True
    try:
        roles = find_roles(table, inputs, None, gradients)
    except InputError:
        return False
    return all("(" not in label for label in table.labels_of(roles.targets))


def _samples(
    table: Table, roles: Roles, levels: dict[int, Labels], whole: list[int], skip_failed: bool, origin: str
) -> tuple[Samples, np.ndarray]:
    """The runs that have not failed, and their rows in the table. `whole` are the columns of whole numbers."""
    x, y, labels = roles.inputs, list(roles.targets), table.labels
    if empty := [j for j in y if np.isnan(table.values[:, j]).all() and not table.is_text_column(j)]:
        raise InputError(f"The output {labels[empty[0]]} is empty. Fill it, or pick another with --target.")
    if others := set(whole) - set(x):
        raise InputError(f"--integers: {labels[min(others)]} is no input.")
    own_levels = tuple(levels.get(j, ()) for j in x)
    conditions = conditions_in(table, roles, own_levels)
    table = with_fillers(table, x, conditions, own_levels)
    if len(y) > 1:  # a run with some outputs still counts for those
        failed = table.failures(x)[0] | ~np.isfinite(table.values[:, y]).any(axis=1)
        cause = table.failures(x + y, among=failed)[1]
    else:
        failed, cause = table.failures(x + y, list(roles.targets[y[0]].values()))
    if failed.all():
        raise InputError(f"{cause} No row of the table is whole.")
    if failed.any() and not skip_failed:
        raise InputError(f"{cause} Failed runs: {table.where(failed)}. Mend them, or drop them with --skip-failed.")
    kept = np.flatnonzero(~failed)

    def cells(columns: Any) -> np.ndarray:
        chosen = table.values[np.ix_(kept, np.ravel(columns))].reshape(-1, *np.shape(columns))
        return np.where(np.isfinite(chosen) & np.not_equal(columns, -1), chosen, np.nan)

    notes = [f"Read {len(kept)} rows from {origin}.", *table.notes, *_role_notes(table, roles)]
    notes += [f"{one.in_words(table.labels_of(x), own_levels)}." for one in conditions]
    if failed.any():
        notes.append(f"Dropped {failed.sum()} failed run{'s' * int(failed.sum() > 1)}: {table.where(failed)}.")
    if (gaps := np.isnan(cells(y)).any(axis=1)).any():
        notes.append(f"Some outputs are missing in {table.where(kept[gaps])}.")
    gradients = [[pairs.get(j, -1) for j in x] for pairs in roles.targets.values()]
    crashed = table.values[:, x][
        failed & np.isfinite(table.values[:, x]).all(axis=1) & ~np.isin(table.lines, list(table.short_rows))
    ]
    samples = Samples(
        cells(x),
        cells(y),
        cells(gradients) if any(roles.targets.values()) else None,
        None if roles.unnamed else table.labels_of(x),
        None if roles.unnamed else table.labels_of(y),
        notes,
        table.lines[kept] if table.place == "line" else None,
        integers=[x.index(j) for j in whole],
        levels=own_levels,
        conditions=conditions,
        failed=crashed if len(crashed) else None,
        noise=_standard_errors(table.at_rows(kept), roles) if roles.noise else None,
    )
    return samples, kept


def _standard_errors(table: Table, roles: Roles) -> np.ndarray:
    """`(rows, outputs)`. Each output that a row has must come with one."""
    if len(roles.noise) != len(roles.targets):
        raise InputError(
            f"--noise names {len(roles.noise)} columns, but needs one for each of {len(roles.targets)} outputs."
        )
    errors = table.values[:, roles.noise]
    is_needed = np.isfinite(table.values[:, list(roles.targets)])
    if (is_bad := is_needed & ~(np.isfinite(errors) & (errors >= 0))).any():
        row, j = np.argwhere(is_bad)[0]
        found = "no number" if np.isnan(errors[row, j]) else f"{errors[row, j]:g}"
        raise InputError(
            f"{table.where(row).capitalize()} has {found} for {table.labels[roles.noise[j]]}. "
            "A standard error must be a finite number, 0 or more."
        )
    return errors


def load_table(
    source: Source,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
) -> Table:
    """The cells of a file in any format, before its columns have roles. The settings are those of `read_table`."""
    if isinstance(source, str) and source == "-":
        content = read_stream(sys.stdin.buffer, name_of(source), MOST_BYTES)
    elif isinstance(source, str | os.PathLike):
        content = read_bytes(Path(source), MOST_BYTES)
    elif hasattr(source, "read"):
        content = read_stream(source, name_of(source), MOST_BYTES)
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
    if table.skipped:
        notes.append(
            f"Skipped as a comment, though it could be a run: line {listing(table.skipped)} of {name_of(source)}. "
            "If it is one, take its first mark away, or put its first cell in quotes."
        )
        warn(notes[-1])
    separated = f"The cells are separated by {DELIMITERS.get(delimiter, repr(delimiter))}s."
    return replace(table, notes=[separated, *notes, *table.notes])


def name_of(source: Source) -> str:
    if not isinstance(source, str | os.PathLike):
        return "an open file"
    return "standard input" if source == "-" else Path(source).name


def _role_notes(table: Table, roles: Roles) -> list[str]:
    labels = table.labels
    columns = [(j, column) for pairs in roles.targets.values() for j, column in pairs.items()]
    pairs = [f"{labels[column]} for {labels[j]}" for j, column in columns]
    used = {*roles.inputs, *roles.targets, *roles.noise, *(column for _, column in columns)}
    targets = table.labels_of(roles.targets)
    left_out = [label for j, label in enumerate(labels) if j not in used]
    return [
        f"Inputs ({len(roles.inputs)}): {listing(table.labels_of(roles.inputs), 24)}.",
        f"Target: {targets[0]}." if len(targets) == 1 else f"Targets ({len(targets)}): {listing(targets)}.",
        f"Gradients ({len(pairs)}): {listing(pairs, 8)}." if pairs else "Gradients: none.",
        *([f"Standard errors: {listing(table.labels_of(roles.noise))}."] if roles.noise else []),
        *([f"Left out: {listing(left_out)}."] if left_out else []),
    ]
