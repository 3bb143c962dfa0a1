"""A campaign's fidelities: the level of each run, what each level costs, and the first runs at each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jnll.campaigns.first_design import FirstDesign
from jnll.campaigns.inputs import cells_of
from jnll.data.categories import encoded, labels_in
from jnll.data.fidelities import at_level, with_level
from jnll.data.samples import Samples, changed
from jnll.io.run_table import FAILURE, SECONDS, Row, RunTable, number_in
from jnll.studies.levels import Fidelity


@dataclass(frozen=True)
class Levels:
    """The fidelity as some runs show it. A run without a level counts as one of the finest."""

    fidelity: Fidelity
    rows: Sequence[Row]

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return labels_in([*self._cells, *(row.get(self.fidelity.name, "") for row in self.rows)])

    @cached_property
    def codes(self) -> tuple[float, ...]:
        """Of the levels that may be run, from the cheapest."""
        return tuple(encoded(self._cells, self.labels, self.fidelity.name).tolist())

    @property
    def _cells(self) -> list[str]:
        """The levels as the table spells them."""
        return [cells_of({"": level})[""] for level in self.fidelity.levels]

    @property
    def all_codes(self) -> tuple[float, ...]:
        """With any that some runs have and that is no longer offered. Those come first, and still teach the model."""
        return (*sorted(set(self.of(self.rows).tolist()) - set(self.codes)), *self.codes)

    def of(self, rows: Sequence[Row]) -> np.ndarray:
        """`(rows,)` the code of each one's level."""
        cells = [row.get(self.fidelity.name) or self._cells[-1] for row in rows]
        return encoded(cells, self.labels, self.fidelity.name)

    @cached_property
    def costs(self, guess: float = 0.1) -> np.ndarray:
        """Of each level: as given, or its runs' median time over the finest's.

        Until both have a time, a level is guessed to cost that share of the next finer one.
        """
        if self.fidelity.costs is not None:
            return self.fidelity.costs
        timed = [row for row in self.rows if number_in(row.get(SECONDS, "")) > 0 and not row.get(FAILURE)]
        seconds, codes = np.array([float(row[SECONDS]) for row in timed]), self.of(timed)
        medians = np.array([np.median(seconds[codes == code]) if code in codes else np.nan for code in self.codes])
        ratios = medians / medians[-1]
        return np.where(np.isnan(ratios), guess ** np.arange(len(ratios))[::-1], ratios)

    def cost_of(self, rows: Sequence[Row]) -> float:
        """In all. A level that is no longer offered counts as the cheapest."""
        by_code = dict(zip(self.codes, self.costs.tolist(), strict=True))
        return round(sum(by_code.get(code, self.costs[0]) for code in self.of(rows).tolist()), 9)

    def affordable(self, left: float, kept: int) -> np.ndarray:
        """The costs, with infinity for a level that costs too much, or leaves too little for `kept` finest runs."""
        payable = (left + 1e-9) // self.costs[-1]  # runs of the finest level
        reserved = min(kept, max(payable, 1))  # so a search that can pay for none makes no cheap runs either
        spare = left - reserved * self.costs[-1]
        limits = np.append(np.full(len(self.costs) - 1, spare), left)
        return np.where(self.costs <= limits + 1e-9, self.costs, np.inf)

    def in_samples(self, samples: Samples, table: RunTable) -> Samples:
        """The table's samples, with the level as their last input. A crash at any level warns the search off."""
        by_number = dict(zip(table.run_numbers().tolist(), self.of(table.rows), strict=True))
        codes = np.array([by_number[number] for number in np.ravel(samples.lines).tolist()])  # type: ignore[arg-type]
        finest = at_level(samples, self.fidelity.name, self.labels, self.codes[-1])
        return changed(finest, x=with_level(samples.x, codes))

    def first_runs(
        self,
        design: FirstDesign,
        taken: np.ndarray,
        count: int,
        budget: float,
        cheap_share: float = 0.15,  # of the budget, which is all that a level that misleads should cost
    ) -> list[tuple[np.ndarray, int]]:
        """Up to so many designs with the index of their level, given the runs `(rows, n + 1)` that are taken.

        One design is run at every level first, which shows the costs. The cheap levels then get the finest level's
        designs, and more of their own: up to ten for each input, and ten more.
        """
        most, cheap = 10 * int(design.inputs.space.free.sum()) + 10, range(len(self.codes) - 1)
        counts = np.clip(cheap_share * budget / len(cheap) // self.costs, design.count, max(most, design.count))
        stages = [*((level, 1) for level in range(len(self.codes))), *zip(cheap, counts, strict=False)]
        found: list[tuple[np.ndarray, int]] = []
        for level, total in (*stages, (len(cheap), design.count)):
            own = replace(design, count=max(int(total) - design.count, 1), seed=design.seed + 2 + level, start=None)
            while len(found) < count and len(here := taken[taken[:, -1] == self.codes[level], :-1]) < total:
                if not len(x := (design if len(here) < design.count else own).without(here, 1)):
                    break
                found.append((x[0], level))
                taken = np.vstack([taken, with_level(x, self.codes[level])])
        return found
