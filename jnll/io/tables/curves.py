"""Curves in tables: wide, long, or as a file for each run.

Each form becomes a table with a row for each run, in which one column stands in for each curve.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from jnll.data.arrays import listing
from jnll.data.curves import Curves, stacked_curves
from jnll.data.names import fold, without_unit
from jnll.data.samples import Samples
from jnll.errors import InputError
from jnll.io.tables.column_names import pick
from jnll.io.tables.table import Table
from jnll.io.tables.usable import is_named_counter

FEWEST_PLACES = 4  # of columns such as v(0.1), for them to be a curve unasked
_NUMBER = r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)"
_IN_BRACKETS = re.compile(rf"(.+?)\((?:\w+ ?= ?)?{_NUMBER}\)", re.IGNORECASE)
_AT_THE_END = re.compile(rf"(.*?)[\s_@=(\[]*{_NUMBER} ?[^\d\s]{{0,4}}", re.IGNORECASE)
_FILE = re.compile(r"[^\0\n]{1,200}\.(csv|txt|dat|tsv|out|xy)", re.IGNORECASE)
_GENERIC = re.compile(r"file|path", re.IGNORECASE)  # the name of a column that says nothing of its curves

Found: TypeAlias = dict[str, list[Curves | None]]  # by name, each run's curve


def gradient_column(output: str, input: str) -> str:
    return f"d{output}/d{input}"


def from_wide(table: Table, wanted: Any, is_unasked: Callable[[str], bool]) -> tuple[Table, Found]:
    """The `wanted` columns, whose names end in their places; or else those like `v(0.1)`."""
    columns = range(len(table.labels)) if wanted is None else pick(wanted, table.labels, "--curves", table.aliases)[0]
    groups: dict[str, dict[int, float]] = {}
    for j in columns:
        label = without_unit(table.labels[j])
        if match := _IN_BRACKETS.fullmatch(label) or (wanted is not None and _AT_THE_END.fullmatch(label)):
            groups.setdefault(match[1].strip() or "y", {})[j] = float(match[2])
        elif wanted is not None:
            raise InputError(f"--curves: {label!r} does not end in its place on the axis, as v(0.1) or v_0.1 do.")
    if wanted is None:
        groups = {name: own for name, own in groups.items() if len(own) >= FEWEST_PLACES and is_unasked(name)}
    found = {name: _by_run(name, table, list(own), list(own.values())) for name, own in groups.items()}
    return _with_stand_ins(table, [j for own in groups.values() for j in own], found)


def from_long(table: Table, axis: Any, run: Any, inputs: Any) -> tuple[Table, Found]:
    """A row for each place of each run. The columns that vary within a run are the curves."""
    labels, along = table.labels, _one_column(table, axis, "--axis")
    named = [j for j in range(len(labels)) if j != along and (is_named_counter(table, j) or fold(labels[j]) == "run")]
    keys = [_one_column(table, run, "--run")] if run is not None else named[:1]
    keys = keys or ([] if inputs is None else pick(inputs, labels, "--inputs")[0])
    if keys:
        _, firsts, run_of = np.unique([table.typed(j) for j in keys], axis=1, return_index=True, return_inverse=True)
        runs = np.split(
            np.argsort(firsts[run_of], stable=True), np.cumsum(np.bincount(run_of)[np.argsort(firsts)])[:-1]
        )
    else:
        runs = np.split(np.arange(len(table.lines)), 1 + np.flatnonzero(np.diff(table.values[:, along]) < 0))

    firsts = np.array([rows[0] for rows in runs])
    varies = np.array([np.fmax.reduce(table.values[rows]) > np.fmin.reduce(table.values[rows]) for rows in runs])
    varying = [j for j in np.flatnonzero(varies.any(axis=0)).tolist() if j != along and j not in named]
    for j in (j for j in varying if varies[:, j].sum() == 1 < len(runs) - 1):
        where = f"{table.place} {table.lines[firsts[varies[:, j].argmax()]]}"
        raise InputError(f"{labels[j]} changes within the run that starts on {where}, and within no other. Mend it.")
    if not varying:
        raise InputError(f"No column changes with {labels[along]} within a run. Name the runs' column with --run.")
    found = {labels[j]: [curve_in(table, along, j, rows) for rows in runs] for j in varying}
    typed = table.typed
    table = replace(
        table,
        values=table.values[firsts],
        lines=table.lines[firsts],
        is_text=None if table.is_text is None else table.is_text[firsts],
        cells=lambda column: np.array(typed(column))[firsts].tolist(),
    )
    return _with_stand_ins(table, [along, *varying], found)


def from_files(
    table: Table, home: Path, axis: Any, is_unasked: Callable[[str], bool], load: Callable[[Path], Table]
) -> tuple[Table, Found]:
    """A column names a file for each run, whose first column is the axis."""
    found: Found = {}
    columns = [j for j, label in enumerate(table.labels) if is_unasked(label) and _names_files(table, j, home)]
    for j in columns:
        name, files = table.labels[j], [cell and _loaded(load, home / cell) for cell in table.typed(j)]
        for row, (file, cell) in enumerate(zip(files, table.typed(j), strict=True)):
            for own, curve in _in_file(file, cell, name, axis).items() if file else ():
                found.setdefault(own, [None] * len(files))[row] = curve
    return _with_stand_ins(table, columns, found)


def curve_in(table: Table, along: int, column: int, rows: np.ndarray | None = None) -> Curves | None:
    """One run's, without the places at which it has no value; or None if that leaves no curve."""
    rows = np.arange(len(table.lines)) if rows is None else rows
    known = rows[np.isfinite(table.values[rows, column])]
    places, name = table.values[known, along], table.labels[along]
    for row in known[~np.isfinite(places)][:1]:
        raise InputError(f"{table.place.capitalize()} {table.lines[row]} has no number for {name}.")
    for k in np.flatnonzero(np.diff(places) <= 0)[:1]:
        raise InputError(
            f"In the run that starts on {table.place} {table.lines[rows[0]]}, {name} does not increase: "
            f"{places[k + 1]:g} follows {places[k]:g} on {table.place} {table.lines[known[k + 1]]}."
        )
    return Curves(places, table.values[known, column]) if len(known) > 1 else None


def with_curves(samples: Samples, found: Found, rows: np.ndarray) -> Samples:
    """The curves of these rows of the table take the places of their stand-ins."""

    def of_run(name: str, row: int) -> Curves | None:
        curve, slopes = found[name][row], [found.get(gradient_column(name, input)) for input in samples.names]
        return curve and with_slopes(curve, [one[row] if one else None for one in slopes])

    outputs = {
        name: stacked_curves([of_run(name, row) for row in rows]) if name in found else samples.output(name)
        for name in samples.targets
    }
    return samples.with_outputs(outputs, samples.targets)


def with_slopes(curve: Curves, slopes: Sequence[Curves | None]) -> Curves:
    """One curve, with any of its derivatives by the inputs."""
    if not any(slopes):
        return curve
    grad = [np.interp(curve.axis, one.axis, one.values) if one else np.nan * curve.axis for one in slopes]
    return Curves(curve.axis, curve.values, np.column_stack(grad))


def names_of(found: Found) -> list[str]:
    """Of the curves that are no derivatives."""
    return [name for name in found if not any(name.startswith(gradient_column(other, "")) for other in found)]


def _by_run(name: str, table: Table, columns: list[int], places: list[float]) -> list[Curves | None]:
    for earlier, later in pairwise(places):
        if later <= earlier:
            raise InputError(f"The axis of {name} does not increase: the column for {later:g} follows {earlier:g}.")
    values = np.where(np.isfinite(table.values[:, columns]), table.values[:, columns], np.nan)
    return [Curves(places, run) if np.sum(~np.isnan(run)) > 1 else None for run in values]


def _one_column(table: Table, wanted: Any, flag: str) -> int:
    if len(columns := pick(wanted, table.labels, flag, table.aliases)[0]) != 1:
        raise InputError(f"{flag} must name one column, not {listing([table.labels[j] for j in columns])}.")
    return columns[0]


def _names_files(table: Table, column: int, home: Path) -> bool:
    cells = [cell for cell in table.typed(column) if cell] if table.is_text_column(column) else []
    return all(map(_FILE.fullmatch, cells)) and any((home / cell).is_file() for cell in cells)


def _loaded(load: Callable[[Path], Table], path: Path) -> Table:
    try:
        return load(path)
    except InputError as error:
        raise InputError(f"In {path.name}: {error}") from None


def _in_file(file: Table, path: str, name: str, axis: Any) -> dict[str, Curves | None]:
    """The column of that name, or the only one, with its derivatives; or else every column after the axis."""
    try:
        along = 0 if axis is None else _one_column(file, axis, "--axis")
        others = {label: j for j, label in enumerate(file.labels) if j != along and not file.is_text_column(j)}
        own = [j for label, j in others.items() if fold(without_unit(label)) == fold(without_unit(name))]
        if own or file.names is None or (len(others) == 1 and not _GENERIC.search(name)):
            slopes = {label: j for label, j in others.items() if label.startswith(gradient_column(name, ""))}
            others = {name: (own or [-1])[0], **slopes}
        return {label: curve_in(file, along, j) for label, j in others.items()}
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None


def _with_stand_ins(table: Table, dropped: Sequence[int], found: Found) -> tuple[Table, Found]:
    """Without some columns, and with the mean of each curve."""
    if not found:
        return table, found
    kept, names = [j for j in range(len(table.labels)) if j not in dropped], names_of(found)
    means = np.array([[np.nanmean(one.values) if one else np.nan for one in found[name]] for name in names]).T
    is_text = np.zeros(table.values.shape, bool) if table.is_text is None else table.is_text
    reshaped = Table(
        names=[*(table.labels[j] for j in kept), *names],
        values=np.hstack([table.values[:, kept], means]),
        lines=table.lines,
        notes=[*table.notes, f"Taken as curves: {listing(names)}."],
        unreadable={k: table.unreadable[j] for k, j in enumerate(kept) if j in table.unreadable},
        is_text=np.hstack([is_text[:, kept], np.zeros(means.shape, bool)]),
        place=table.place,
        cells=lambda column: table.typed(kept[column]) if column < len(kept) else [""] * len(means),
    )
    return reshaped, found
