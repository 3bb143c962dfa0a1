"""From a run's folder to its row, and to a new row once the study reads other things."""

import hashlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jnll.campaigns.extractors import Extractor, last_byte
from jnll.campaigns.folders import RunFolder, run_name
from jnll.campaigns.inputs import Design, Inputs, failed
from jnll.campaigns.supervisor import ENDED, JOB, LOGS
from jnll.data.arrays import listing
from jnll.errors import InputError, warn
from jnll.expressions.evaluation import Column, on_runs
from jnll.expressions.tree import Node
from jnll.io.curve_cells import curve_of
from jnll.io.files import read_bytes
from jnll.io.run_table import FAILURE, FOLDER, SECONDS, Row, RunTable, number_in
from jnll.io.tables.limits import MOST_BYTES

SIGNS = ""  # the key of the signs in a description, which no column has


class Sign(NamedTuple):
    """Text that must, or must not, appear in some files. Its `repr` is stored with a study, so the names must stay."""

    text: str
    must_appear: bool
    files: tuple[str, ...] = LOGS

    def complaint(self, folder: RunFolder) -> str | None:
        contents = (read_bytes(folder.path / file, MOST_BYTES) for file in self.files if folder.was_written(file))
        appears = any(self.text.casefold() in content.decode(errors="replace").casefold() for content in contents)
        if appears == self.must_appear:
            return None
        return f"The solver {'said' if appears else 'did not say'} {self.text!r}"


@dataclass(frozen=True)
class Results:
    """All that a study takes from a run's folder."""

    extractors: Mapping[str, Extractor]  # of the outputs and their derivatives, by their columns
    signs: tuple[Sign, ...] = ()
    formulas: Mapping[str, Node] = field(default_factory=dict)  # the trees of those outputs that are formulas
    is_timed: bool = False  # whether a row has the run's time

    def row(self, folder: RunFolder, inputs: Row) -> Row:
        """The table's row for a run that has ended: its inputs, and its outputs or why it failed."""
        ending = folder.ending()
        if failure := (ending and ending.failure) or self._complaint(folder):
            return failed(inputs, failure)
        cells: dict[str, str] = {}
        for name in self.extractors:
            try:
                cells[name] = self._cell(name, folder, folder.job["design"], cells, Path())
            except InputError as error:
                return failed(inputs, f"No {name}: {error}")
        time = {SECONDS: f"{ending.seconds:.4g}"} if self.is_timed and ending and ending.seconds else {}
        return {**inputs, **cells, **time}

    def _cell(self, name: str, folder: RunFolder, design: Design, cells: Row, home: Path) -> str:
        """`cells` has the outputs before it, of which a formula may speak."""
        if name not in self.formulas:
            return self.extractors[name].cell(folder)

        def column_of(own: str) -> Column:
            cell = str(design[own]) if own in design else cells.get(own, "")
            return curve_of(cell, home) or np.array([number_in(cell)])

        value = on_runs(self.formulas[name], column_of, rows=1).item()
        if np.isnan(value):
            raise InputError("its formula gives no finite number")
        return repr(value)

    def end_their_lines(self, folder: RunFolder) -> bool:
        """Whether the text files that are read do. One that a full disk has cut may else pass for whole."""
        files = {one.file for one in self.extractors.values() if one.way in ("column", "pattern")}
        return all(last_byte(folder.path / file).isspace() for file in files)

    def description(self) -> dict[str, str]:
        """Whatever decides each column's numbers."""
        found = {SIGNS: repr(self.signs), **{name: repr(astuple(one)) for name, one in self.extractors.items()}}
        for name, tree in self.formulas.items():
            curves = [repr(part.value).encode() for part in tree.parts() if part.operation == "file"]
            found[name] += "".join(hashlib.sha256(curve).hexdigest() for curve in curves)
        return found

    def revised(self, table: RunTable, runs: Path, inputs: Inputs, earlier: Mapping[str, str]) -> RunTable:
        """The table, with each column that is new, or that had another description, read from the runs' folders."""
        now = self.description()
        before = {name: text for name, text in now.items() if name in table.columns} | {SIGNS: repr(())} | dict(earlier)
        changed = {name for name in now if now[name] != before.get(name) or name not in (SIGNS, *table.columns)}
        if not (changed or before.keys() - now.keys()) or not table.rows:
            return table
        rows, kept = [], []
        for row, design in zip(table.rows, inputs.designs_in(table), strict=True):
            path = runs / row.get(FOLDER, "")
            folder = RunFolder(path) if (path / JOB).exists() and (path / ENDED).exists() else None
            # What cannot be read again, since its files were deleted, stays as it is.
            gone = {name for name in changed if self._is_gone(name, folder)}
            if any(row.get(name) or (name == SIGNS and not row.get(FAILURE)) for name in gone):
                kept.append(run_name(path.name))
            rows.append(self._revised_row(row, design, folder, changed - gone, table.home))
        if kept:
            warn(f"The files of {listing(kept)} are gone, so their results stay as they were read before the change.")
        return replace(table, columns=tuple(dict.fromkeys([*table.columns, *self.extractors])), rows=tuple(rows))

    def with_formulas(self, table: RunTable, inputs: Inputs) -> RunTable:
        """A table of runs from elsewhere, which have no folders, with the outputs that are formulas worked out."""
        pairs = zip(table.rows, inputs.designs_in(table), strict=True)
        rows = tuple(self._revised_row(row, design, None, (), table.home) for row, design in pairs)
        return replace(table, columns=tuple(dict.fromkeys([*table.columns, *self.extractors])), rows=rows)

    def _revised_row(
        self, row: Row, design: Design, folder: RunFolder | None, changed: Collection[str], home: Path
    ) -> Row:
        """A good run stays one if it lacks a new output, since the solver may not have been asked for that."""
        bare = {name: cell for name, cell in row.items() if name not in (*self.extractors, FAILURE)}
        if row.get(FAILURE):
            is_queues_verdict = row[FAILURE].startswith("The queue")
            return row if folder is None or is_queues_verdict else self.row(folder, bare)
        if folder is not None and SIGNS in changed and (complaint := self._complaint(folder)):
            return failed(bare, complaint)
        cells = dict(row)
        for name, extractor in self.extractors.items():
            if name in changed or extractor.way == "formula":
                cells[name] = ""
                with suppress(InputError):
                    cells[name] = self._cell(name, folder or RunFolder(Path()), design, cells, home)
        return cells

    def _is_gone(self, column: str, folder: RunFolder | None) -> bool:
        """Whether the folder lacks the file of a column, or all files of a sign. A formula needs none."""
        if column == SIGNS:
            return not all(folder and any(map(folder.was_written, sign.files)) for sign in self.signs)
        extractor = self.extractors[column]
        return extractor.way != "formula" and not (folder and folder.was_written(extractor.file))

    def _complaint(self, folder: RunFolder) -> str | None:
        return next(filter(None, (sign.complaint(folder) for sign in self.signs)), None)
