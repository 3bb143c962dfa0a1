"""Curves in wide and long tables.

Each form becomes a table with a row for each run, in which one column stands in for each curve.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from jnll.data.arrays import listing
from jnll.data.curves import Curves
from jnll.data.names import fold, without_unit
from jnll.data.samples import Samples, stacked_runs
from jnll.errors import InputError
from jnll.io.tables.table import Table
from jnll.io.tables.usable import is_index, is_named_counter

FEWEST_PLACES = 4  # of columns such as v(0.1), for them to be a curve unasked
_NUMBER = r"([-+]?(?:\d+(?:[.,]\d*)?|\.\d+)(?:e[-+]?\d+)?)"
# Each gives the curve's name, the place, and the unit of the place.
_IN_BRACKETS = re.compile(rf"(.+?)\( ?(?:\w+ ?= ?)?{_NUMBER} ?((?:[^\W\d]|[°%]){{0,4}}) ?\)", re.IGNORECASE)
_AT_THE_END = re.compile(rf"(.*?)(?:(?<=[^\W_])\.|[\s_@=(\[]*){_NUMBER} ?([^\d\s]{{0,4}})", re.IGNORECASE)

Found: TypeAlias = dict[str, list[Any]]  # by name, each run's `Curves` or `Fields`, or None
Failed: TypeAlias = Callable[[str], None]  # takes why a run has no curve, and raises unless it may be skipped


def gradient_column(output: str, input: str) -> str:
    return f"d{output}/d{input}"


def from_wide(table: Table, wanted: Any, is_wanted: Callable[[str], bool], failed: Failed) -> tuple[Table, Found]:
    """Curves from a column for each place: the `wanted` columns, or else those named like `v(0.1)`."""
    labels = table.labels
    groups: dict[str, dict[int, re.Match]] = {}
    for j in range(table.width) if wanted is None else table.columns(wanted, "--curves"):
        label = labels[j].replace("−", "-")
        match = _IN_BRACKETS.fullmatch(label) or _IN_BRACKETS.fullmatch(without_unit(label))
        if wanted is not None and not (match := match or _AT_THE_END.fullmatch(without_unit(label))):
            raise InputError(f"--curves: {label!r} does not end in its place on the axis, as v(0.1) or v_0.1 do.")
        if match:
            groups.setdefault(match[1].strip() or "y", {})[j] = match
    if wanted is None:
        groups = {name: own for name, own in groups.items() if len(own) >= FEWEST_PLACES and is_wanted(name)}
    used = [j for own in groups.values() for j in own]
    for name, own in groups.items():
        _require_one_curve(table, name, own, used)
    return with_stand_ins(table, used, {name: _by_run(name, table, own, failed) for name, own in groups.items()})


def from_long(
    table: Table, axis: Any, run: Any, inputs: Any, is_wanted: Callable[[str], bool], failed: Failed
) -> tuple[Table, Found]:
    """Curves from a row for each place of each run. They are the columns that vary within a run."""
    labels, along = table.labels, one_column(table, axis, "--axis")
    named = [j for j in range(table.width) if j != along and (is_named_counter(table, j) or fold(labels[j]) == "run")]
    keys = [j for j in named if not is_index(table, j)][:1] if run is None else [one_column(table, run, "--run")]
    if keys := keys or table.columns(inputs, "--inputs"):
        rows_by_key = defaultdict(list)
        for row, key in enumerate(zip(*map(table.typed, keys), strict=True)):
            rows_by_key[key].append(row)
        runs = list(map(np.array, rows_by_key.values()))
    else:
        runs = np.split(np.arange(len(table.lines)), 1 + np.flatnonzero(np.diff(table.values[:, along]) < 0))

    firsts = np.array([rows[0] for rows in runs])
    varies = np.array([np.fmax.reduce(table.values[rows]) > np.fmin.reduce(table.values[rows]) for rows in runs])
    varying = [j for j in np.flatnonzero(varies.any(axis=0)).tolist() if j != along]
    curves = [j for j in varying if j not in named]
    for j in curves:
        if varies[:, j].sum() == 1 < len(runs) - 1:
            where = table.where(firsts[varies[:, j].argmax()])
            raise InputError(
                f"{labels[j]} changes within the run that starts on {where}, and within no other. Mend it."
            )
    if not curves:
        raise InputError(f"No column changes with {labels[along]} within a run. Name the runs' column with --run.")
    curves = [j for j in curves if is_wanted(labels[j])]
    if not curves:
        raise InputError(f"--target names none of the curves: {listing(table.labels_of(varying))}.")
    found = {
        label: [checked_curve(table.at_rows(rows), along, j, failed) for rows in runs]
        for label, j in by_label(table, curves).items()
    }
    spare = [labels[j] for j in varying if j not in curves]
    return with_stand_ins(table.at_rows(firsts), [along, *varying], found, spare)


def checked_curve(run: Table, along: int, column: int, failed: Failed) -> Curves | None:
    """The curve in a table that holds one run. An empty cell is a gap, but text or infinity fails the run."""
    if cause := run.failures([], [along, column])[1]:
        failed(cause)
        return None
    return curve_in(run, along, column)


def curve_in(table: Table, along: int, column: int, rows: np.ndarray | None = None) -> Curves | None:
    """One run's curve, from the columns of its axis and its values, without the places at which it has no value.

    It is None if fewer than two places are left.
    """
    rows = np.arange(len(table.lines)) if rows is None else rows
    known = rows[np.isfinite(table.values[rows, column])]
    places, name = table.values[known, along], table.labels[along]
    if (is_unplaced := ~np.isfinite(places)).any():
        raise InputError(f"{table.where(known[is_unplaced.argmax()]).capitalize()} has no number for {name}.")
    if (fails_to_rise := np.diff(places) <= 0).any():
        k = fails_to_rise.argmax()
        raise InputError(
            f"In the run that starts on {table.where(rows[0])}, {name} does not increase: "
            f"{places[k + 1]:g} follows {places[k]:g} on {table.where(known[k + 1])}."
        )
    return Curves(places, table.values[known, column]) if len(known) > 1 else None


def with_curves(samples: Samples, found: Found, rows: np.ndarray) -> Samples:
    """The curves of these rows of the table take the places of their stand-ins."""

    def of_run(name: str, row: int) -> Curves | None:
        curve, slopes = found[name][row], [found.get(gradient_column(name, input)) for input in samples.names]
        return curve and with_slopes(curve, [one[row] if one else None for one in slopes])

    outputs = {
        name: stacked_runs([of_run(name, row) for row in rows]) if name in found else samples.output(name)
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
    """The names of the curves that are no derivatives of others."""
    return [name for name in found if not any(name.startswith(gradient_column(other, "")) for other in found)]


def by_label(table: Table, columns: Sequence[int]) -> dict[str, int]:
    labels = table.labels_of(columns)
    if len(set(labels)) < len(labels):
        raise InputError(f"Two columns share the name {max(labels, key=labels.count)!r}.")
    return dict(zip(labels, columns, strict=True))


def one_column(table: Table, wanted: Any, flag: str) -> int:
    if len(columns := table.columns(wanted, flag)) != 1:
        raise InputError(f"{flag} must name one column, not {listing(table.labels_of(columns))}.")
    return columns[0]


def with_stand_ins(
    table: Table, dropped: Sequence[int], found: Found, spare: Sequence[str] = ()
) -> tuple[Table, Found]:
    """The table without the `dropped` columns, and with the mean of each curve as a column that stands in for it.

    `spare` names the columns that a note reports as left out.
    """
    if not found:
        return table, found
    kept, names = [j for j in range(table.width) if j not in dropped], names_of(found)
    means = np.array([[np.nanmean(one.values) if one else np.nan for one in found[name]] for name in names]).T
    kinds = "curves" if all(isinstance(one, Curves | None) for own in found.values() for one in own) else "fields"
    left_out = [f"Left out, beside the {kinds}: {listing(spare)}."] if spare else []
    reshaped = Table(
        names=[*table.labels_of(kept), *names],
        values=np.hstack([table.values[:, kept], means]),
        lines=table.lines,
        notes=[*table.notes, f"Taken as {kinds}: {listing(names)}.", *left_out],
        unreadable={k: table.unreadable[j] for k, j in enumerate(kept) if j in table.unreadable},
        is_text=np.hstack([table.is_text[:, kept], np.zeros(means.shape, bool)]),
        place=table.place,
        cells=lambda column: table.typed(kept[column]) if column < len(kept) else [""] * len(means),
    )
    return reshaped, found


def _require_one_curve(table: Table, name: str, matches: dict[int, re.Match], used: list[int]) -> None:
    """Refuse a curve whose columns differ in their units, or beside which another column looks like one more."""
    labels, (first, *_) = table.labels, matches
    of_places = {j: match[3].strip(")]") or "none" for j, match in matches.items() if _place(match)}
    of_values = {j: table.unit(j) for j, match in matches.items() if match[0] != labels[j] or table.units}
    for units in (of_places, of_values):
        columns = {unit: j for j, unit in units.items() if unit}
        if len(columns) > 1:
            both = " and ".join(f"{unit} in {labels[j]}" for unit, j in list(columns.items())[:2])
            raise InputError(f"The columns of {name} differ in their units: {both}. Give all in the same.")
    if all(labels[j].startswith(f"{name}-") for j in matches):
        raise InputError(f"The hyphen in {labels[first]} may be a minus sign. Write the places as {name}(0.5).")
    for j, label in enumerate(labels):
        is_stray = j not in used and fold(label).startswith(f"{fold(name)}(")
        is_split = j in used and j not in matches and label.startswith(labels[first]) and label[-1].isdigit()
        if is_stray or is_split:
            raise InputError(f"{label!r} looks like a place of {name}. Write it as {name}(0.5), or rename it.")


def _by_run(name: str, table: Table, matches: dict[int, re.Match], failed: Failed) -> list[Curves | None]:
    """Each run's curve, from the columns of a wide table whose names match as its places."""
    place_of = {j: _place(match) for j, match in matches.items()}
    columns, places = sorted(place_of, key=place_of.__getitem__), sorted(place_of.values())
    for earlier, later in pairwise(columns):
        if place_of[earlier] == place_of[later]:
            raise InputError(f"{table.labels[earlier]} and {table.labels[later]} are at the same place of {name}.")
    table = replace(table, short_rows={})  # such a run has ended early
    values = table.values[:, columns]
    for row in np.flatnonzero(table.failures([], columns)[0]):
        failed(table.at_rows(np.array([row])).failures([], columns)[1])
        values[row] = np.nan
    return [Curves(places, run) if np.sum(~np.isnan(run)) > 1 else None for run in values]


def _place(match: re.Match) -> float:
    return float(match[2].replace(",", "."))
