"""What a campaign should run next, when it is done, and what it has found."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jnll.campaigns.function_runs import Design
from jnll.data.arrays import find_columns
from jnll.data.categories import labelled
from jnll.data.ranges import Ranges, declared_space
from jnll.data.samples import Samples
from jnll.data.space import Fixed, Space
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, JnllWarning, require_count, warn
from jnll.fitting import as_declared, fitted
from jnll.io.run_log import TableChanged
from jnll.io.run_table import FAILURE, RunTable, same_runs
from jnll.methods.joint_nll import JointNLL
from jnll.methods.requirements import FEWEST_ROWS, is_constant
from jnll.model.model import Model
from jnll.studies.best_run import best_runs
from jnll.studies.choosers import SAME, Chooser, Converged
from jnll.studies.domain import Aim, goals_of, names_in
from jnll.studies.first_runs import filling, over_distributions
from jnll.studies.limits import GivenLimits, UnknownName, as_list, parse_limits
from jnll.studies.region import Region
from jnll.studies.spreading import spread_within, without_copies
from jnll.studies.uncertainty.failure import GivenFailure, failure_modes
from jnll.studies.uncertainty.risk import Risk, failure_probability

FEWEST_FIRST_RUNS = 8
TIGHT = 1.1  # the ratio of the ends of a risk's interval, below which it is settled
CONFIRMING = 4  # further runs over which it must stay so, since a failing region may not have been met yet
WIDEST_SCORE = 8.0  # of an uncertain input, in standard deviations


class Outcome(NamedTuple):
    best: (
        Design | list[Design] | None
    )  # the best run that keeps the limits, with its outputs; None without one or an aim
    model: Model  # of all outputs, from all runs


class Settled(NamedTuple):
    risk: Risk
    model: Model


@dataclass
class Planner:
    bounds: Mapping[str, Collection] | Uncertain
    names: tuple[str, ...]
    space: Space  # with any fixed inputs held
    budget: int
    minimize: Aim
    maximize: Aim
    subject_to: GivenLimits
    failure: GivenFailure | None
    fixed: Fixed
    first: int
    seed: int
    _tight: dict[int, float] = field(default_factory=dict)  # the latest fits' probabilities, by their runs
    _has_converged: bool = False
    _latest: Model | None = None  # from which the next model carries on

    @classmethod
    def of(
        cls,
        bounds: Mapping[str, Collection] | Uncertain,
        budget: int,
        minimize: Aim,
        maximize: Aim,
        subject_to: GivenLimits,
        failure: GivenFailure | None,
        fixed: Fixed,
        first: int | None,
        seed: int,
    ) -> "Planner":
        if isinstance(bounds, Uncertain) != (failure is not None):
            raise InputError("A failure needs Uncertain inputs in place of bounds, and those need a failure.")
        if failure is not None and (minimize or maximize or subject_to or fixed):
            raise InputError("With a failure there can be no other aim or limit. To hold an input, give it a number.")
        names, space = _reach_of(bounds) if isinstance(bounds, Uncertain) else declared_space(bounds)
        if FAILURE in names:
            raise InputError(f"No input can be named {FAILURE!r}: that column says why a run failed.")
        aims = names_in(minimize) + names_in(maximize)
        if len(set(aims)) < len(aims) or (None in aims and len(aims) > 1):
            raise InputError("Each aim must name another output, as in minimize='mass', maximize='stiffness'.")
        space = space.fixing(names, fixed)
        require_count("budget", budget, least=FEWEST_ROWS)
        first = max(FEWEST_FIRST_RUNS, min(2 * int(space.free.sum()) + 2, budget // 3)) if first is None else first
        require_count("first", first)
        require_count("seed", seed, least=0)
        return cls(
            bounds, names, space, budget, minimize, maximize, subject_to, failure, fixed, min(first, budget), seed
        )

    def next_runs(self, table: RunTable, pending: np.ndarray, count: int) -> np.ndarray:
        """Up to so many. There are none if the aim is reached, or every design is taken."""
        targets = self.targets(table.outputs())
        taken = np.vstack([table.inputs(), pending])
        samples = table.samples(targets, self.space.integers) if targets else None
        if samples is None or len(taken) < self.first or not _is_enough(samples):
            return self.filling(taken, count if len(taken) >= self.first else min(count, self.first - len(taken)))
        with warnings.catch_warnings(record=True) as caught:  # early models are rough, and the last one will speak
            warnings.simplefilter("always", JnllWarning)
            self._latest = self._fit(samples, progress=False, earlier=self._latest)
            found = self._suggested(self._latest, pending, count, self.seed + len(taken))
        for one in caught:
            if one.category is TableChanged or (one.category is Converged and not self._has_converged):
                self._has_converged |= one.category is Converged
                warn(str(one.message), one.category)
        return found

    def outcome(self, table: RunTable, progress: bool) -> Outcome | Settled:
        if len(table.rows) < self.budget and self.failure is None:
            warn(f"All {len(table.rows)} designs within the bounds and limits have been run.")
        model = self._fit(table.samples(table.outputs(), self.space.integers), progress)
        if isinstance(self.bounds, Uncertain) and self.failure is not None:
            return Settled(failure_probability(model, self.failure, self.bounds, seed=self.seed), model)
        goals = goals_of(model, self.minimize, self.maximize)
        if not goals:
            return Outcome(None, model)
        best = [
            self.design(model.samples.x[row])
            | dict(zip(model.targets, np.ravel(model.samples.y[row]).tolist(), strict=True))
            for row in best_runs(model, goals, Region.of(model, self.fixed, self.subject_to))
        ]
        if not best:
            warn("No run keeps all the limits.")
        return Outcome((best[0] if len(goals) == 1 else best) if best else None, model)

    def design(self, x: np.ndarray) -> Design:
        """As the simulation gets it. Labels that were given as text stay text."""
        design = dict(zip(self.names, labelled(x, self.space.levels).tolist(), strict=True))
        for j, name in enumerate(self.names):
            if j in self.space.integers:
                design[name] = int(x[j])
            elif (
                self.space.categorical[j]
                and not isinstance(self.bounds, Uncertain)
                and design[name] not in self.bounds[name]
            ):
                design[name] = next(
                    (given for given in self.bounds[name] if str(given) == str(design[name])), design[name]
                )
        return design

    def targets(self, outputs: list[str]) -> list[str]:
        """The outputs that the next choice depends on. A wrong name is an error as soon as the outputs are known."""
        if not outputs:
            return []
        levels = self.space.levels
        if self.failure is not None:
            modes = failure_modes(self.failure, self.names, outputs, levels)
            return list(dict.fromkeys(name for mode in modes for limit in mode for name in limit.outputs)) or outputs
        aims = names_in(self.minimize) + names_in(self.maximize)
        if aims == [None] and len(outputs) > 1:
            raise InputError(f"There are several outputs, so name the aim, as in minimize={outputs[0]!r}.")
        wanted = [outputs[j] for j in find_columns([name for name in aims if name], outputs)] or outputs
        limits = parse_limits(self.subject_to, self.names, outputs, levels)
        return list(dict.fromkeys([*wanted, *(name for limit in limits for name in limit.outputs)]))

    def _fit(self, samples: Samples, progress: bool, earlier: Model | None = None) -> Model:
        ranges = Ranges.of({} if isinstance(self.bounds, Uncertain) else self.bounds)
        runs = as_declared(samples, ranges)
        return fitted(runs, JointNLL(), ranges.ends or None, ranges.logged, self.seed, progress, earlier=earlier)

    def _suggested(self, model: Model, pending: np.ndarray, count: int, seed: int) -> np.ndarray:
        if model.diagnostics.interrupted:
            raise KeyboardInterrupt
        chooser = Chooser(model, Region.of(model, self.fixed, self.subject_to), pending, count, seed)
        if not isinstance(self.bounds, Uncertain) or self.failure is None:
            return chooser.towards(goals_of(model, self.minimize, self.maximize))
        risk = failure_probability(model, self.failure, self.bounds, seed=self.seed)
        lower, upper = risk.interval
        agreeing = {runs: earlier for runs, earlier in self._tight.items() if lower <= earlier <= upper}
        self._tight = agreeing | {len(model.samples): risk.probability} if upper < TIGHT * lower else {}
        is_settled = any(len(model.samples) - runs >= CONFIRMING for runs in self._tight)
        return pending[:0] if is_settled else chooser.settling(self.failure, self.bounds)

    def filling(self, taken: np.ndarray, count: int) -> np.ndarray:
        """The first design in its order, and then more like it, without the runs that are taken."""
        first = self._first_design
        is_run = np.isin(np.arange(len(first)), same_runs(first, taken, np.ptp(first, axis=0) * ~self.space.discrete))
        x = self._apart_from(taken, first[~is_run])
        if len(x) < count:
            x = self._apart_from(taken, np.vstack([first[~is_run], self._more_designs(len(taken) + count)]))
        return x[:count]

    @cached_property
    def _first_design(self) -> np.ndarray:
        if isinstance(self.bounds, Uncertain):
            return over_distributions(self.bounds, self.first, self.seed)
        return filling(self._region_of_inputs(), min(self.first, len(self._more_designs(0))) or 1, self.seed)

    def _more_designs(self, count: int) -> np.ndarray:
        if isinstance(self.bounds, Uncertain):
            return over_distributions(self.bounds, count, self.seed + 1)
        return spread_within(self._region_of_inputs(), max(count, self.first), self.seed + 1)

    def _apart_from(self, taken: np.ndarray, x: np.ndarray) -> np.ndarray:
        x = without_copies(x)
        return x[cdist(self.space.unit(x), self.space.unit(taken), "chebyshev").min(axis=1, initial=1) > SAME]

    def _region_of_inputs(self) -> Region:
        limits = []
        for one in as_list(self.subject_to):
            with suppress(UnknownName):  # it speaks of an output, which no run has given yet
                limits += parse_limits(one, self.names, levels=self.space.levels)
        return Region(self.space, tuple(limits)).sized()


def _reach_of(inputs: Uncertain) -> tuple[tuple[str, ...], Space]:
    lower, upper = inputs.at(np.outer([-WIDEST_SCORE, WIDEST_SCORE], np.ones(len(inputs.varying))))
    return inputs.names, Space.box(lower, upper, np.zeros(len(lower), bool), levels=inputs.levels)


def _is_enough(samples: Samples) -> bool:
    columns = [y[~np.isnan(y)] for y in samples.y.reshape(len(samples), -1).T]
    return min(map(len, columns)) >= FEWEST_ROWS and not is_constant(columns[0])
