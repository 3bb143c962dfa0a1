"""A campaign's inputs in their three forms: points for the model, designs for the simulation, and rows of the table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Self, TypeAlias

import numpy as np

from jnll.data.arrays import as_mapping
from jnll.data.categories import category_indices, encoded
from jnll.data.ranges import declared_space
from jnll.data.space import Fixed, Space
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError
from jnll.io.run_table import FAILURE, Row, RunTable
from jnll.io.text_out import as_written
from jnll.numerics.arrays import Array, xp
from jnll.studies.levels import Fidelity

LONGEST_REASON = 300
WIDEST_SCORE = 8.0  # of an uncertain input, in standard deviations

Design: TypeAlias = dict[str, float | int | str]


@dataclass(frozen=True)
class Inputs:
    bounds: Mapping[str, Collection] | Uncertain
    when: Mapping[str, str] | None = None
    fixed: Fixed = None
    dropped: tuple[tuple[int, str], ...] = ()  # labels that some runs have, and that are no longer among the choices
    fidelity: Fidelity | None = None

    @cached_property
    def _declared(self) -> tuple[tuple[str, ...], Space]:
        if not isinstance(self.bounds, Uncertain):
            return declared_space(self.bounds, when=self.when)
        if self.when:
            raise InputError("Uncertain inputs apply to every run, so they take no when.")
        lower, upper = self.bounds.at(np.outer([-WIDEST_SCORE, WIDEST_SCORE], np.ones(len(self.bounds.varying))))
        return self.bounds.names, Space.box(lower, upper, np.zeros(len(lower), bool), levels=self.bounds.levels)

    @property
    def uncertain(self) -> Uncertain | None:
        """The distributions of the inputs, in a campaign that is about a failure."""
        return self.bounds if isinstance(self.bounds, Uncertain) else None

    @property
    def names(self) -> tuple[str, ...]:
        return self._declared[0]

    @cached_property
    def space(self) -> Space:
        """With any fixed inputs held."""
        return self._declared[1].fixing(self.names, self.fixed)

    def empty_table(self) -> RunTable:
        if FAILURE in self.names:
            raise InputError(f"No input can be named {FAILURE!r}: that column says why a run failed.")
        categories = tuple(compress(self.names, self.space.categorical))
        optional = tuple(self.names[one.input] for one in self.space.conditions)
        table = RunTable(self.names, categories, optional, columns=(), fidelity=self.fidelity and self.fidelity.name)
        return replace(table, columns=table.settings)

    def covering(self, rows: Sequence[Row]) -> Self:
        """The inputs with the labels of these runs too. The model learns from them, but `limits` bars them."""
        if isinstance(self.bounds, Uncertain):
            return self
        bounds, dropped = dict(self.bounds), list(self.dropped)
        for j in category_indices(self.space.levels):
            name = self.names[j]
            for cell in sorted({row.get(name, "") for row in rows}):
                try:
                    encoded([cell], self.space.levels[j], name)
                except InputError:
                    bounds[name] = {*bounds[name], cell}
                    dropped.append((j, cell))
        return replace(self, bounds=bounds, dropped=tuple(dropped)) if len(dropped) > len(self.dropped) else self

    def limits(self) -> list:
        """What keeps a search to the labels that are still among the choices."""
        codes = [(j, encoded([label], self.space.levels[j], "")[0]) for j, label in self.dropped]

        def the_choices(x: Array) -> Array:
            return xp.stack([x[j] != code for j, code in codes])

        return [the_choices] if codes else []

    def design(self, x: np.ndarray) -> Design:
        """A point `(n,)` as the simulation gets it. Labels that were given as text stay text."""
        design = dict(zip(self.names, self.space.replace(conditions=()).shown(x).tolist(), strict=True))
        for j, name in enumerate(self.names):
            if j in self.space.integers and not x[j] % 1:
                design[name] = int(x[j])
            elif self.space.categorical[j] and not isinstance(self.bounds, Uncertain):
                same = (given for given in self.bounds[name] if str(given) == str(design[name]))
                design[name] = design[name] if design[name] in self.bounds[name] else next(same, design[name])
        return design

    def at_level(self, x: np.ndarray, level: int = -1) -> Design:
        """The `design`, with any fidelity at the level of that index."""
        return self.design(x) | ({self.fidelity.name: self.fidelity.levels[level]} if self.fidelity else {})

    def completed(self, start: Mapping[str, object]) -> Design:
        """A user's design, with the middle of the box for the inputs that it lacks."""
        if self.uncertain or (given := as_mapping(start)) is None:
            raise InputError('start needs bounds, and is a dictionary of some inputs, as {"wall": 4}.')
        try:
            space = self.space.fixing(self.names, given)
        except InputError as error:
            raise InputError(f"In start: {str(error).replace('is fixed at', 'is')}") from None
        return self.design(space.inputs(np.full(len(self.names), 1 / 2)))

    def point(self, design: Design) -> np.ndarray:
        return self.empty_table().with_row(cells_of(design)).inputs(self.space)[0]

    def designs_in(self, table: RunTable) -> list[Design]:
        inputs = self.covering(table.rows)
        designs = [inputs.at_level(x) for x in table.inputs(inputs.space)]
        if own := self.fidelity:
            pairs = zip(designs, table.rows, strict=True)
            return [design | {own.name: row.get(own.name) or design[own.name]} for design, row in pairs]
        return designs

    def applying(self, design: Design) -> Design:
        """The design without the inputs that do not apply to it."""
        if not self.space.conditions:
            return design
        row = cells_of(design)
        space = self.covering([row]).space
        applies = space.applies(self.empty_table().with_row(row).inputs(space))[0]
        absent = set(compress(self.names, ~applies))
        return {name: value for name, value in design.items() if name not in absent}

    def row(self, design: Design) -> Row:
        return dict.fromkeys(self.names, "") | cells_of(self.applying(design))


def failed(row: Row, reason: str) -> Row:
    return {**row, FAILURE: as_written(reason[:LONGEST_REASON])}


def cells_of(design: Design) -> dict[str, str]:
    return {name: as_written(cell) if isinstance(cell, str) else repr(cell) for name, cell in design.items()}
