"""What a campaign should run next, when it is done, and what it has found."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple, cast

import numpy as np

from jnll.api.fit import fitted
from jnll.campaigns.first_design import FirstDesign
from jnll.campaigns.inputs import Design, Inputs
from jnll.campaigns.rounding import Rounding
from jnll.data.arrays import find_columns, listing
from jnll.data.curves import Curves
from jnll.data.samples import Samples, changed, places_of
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, JnllWarning, require_count, warn
from jnll.expressions.curves import NoValue
from jnll.expressions.limits import GivenFailure, GivenLimits, as_list, outputs_in, parse_failure, parse_limits
from jnll.expressions.parsing import UnknownName, parse_number
from jnll.expressions.tree import Node, Vocabulary
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.requirements import FEWEST_ROWS, is_constant
from jnll.io.run_log import TableChanged
from jnll.io.run_table import Row, RunTable
from jnll.model.model import Model
from jnll.numerics.fronts import is_on_front
from jnll.studies.best_run import Gain, are_feasible, gains
from jnll.studies.choosers import Chooser
from jnll.studies.confirmation import confirmed_runs, confirming_runs, none_confirmed
from jnll.studies.domain import Aim, names_in
from jnll.studies.improving import Converged
from jnll.studies.region import Region
from jnll.studies.scenarios import Over, Scenarios
from jnll.studies.specification import Specification
from jnll.studies.uncertainty.failure import Failure
from jnll.studies.uncertainty.risk import Risk, failure_probability
from jnll.studies.uncertainty.scatter import Scatter
from jnll.studies.uncertainty.unseen import Unseen

LAST_RUNS = 3  # of a search, which only improve on the best design. Twice as many confirm it in its worst conditions.
TIGHT = 1.1  # the ratio of the ends of a risk's interval, below which it is settled
CONFIRMING = 4  # further runs over which it must stay so, since a failing region may not have been met yet


class _Outcome(NamedTuple):
    # The best run that keeps the limits, with its outputs. It is None if there is none, or no aim.
    best: Design | list[Design] | None
    model: Model  # of all outputs, from all runs


class Outcome(_Outcome):
    """The pair `(best, model)`. `gains` has for each aim its `target`, and that output at the `start` and at `best`."""

    gains: Sequence[Gain] = ()


class Settled(NamedTuple):
    risk: Risk
    model: Model


@dataclass
class Planner:
    """Chooses a campaign's runs from its table. The first fields are the arguments of `jnll.campaign`."""

    inputs: Inputs
    budget: int
    first: int | None
    seed: int
    start: Mapping[str, object] | None
    minimize: Aim = None
    maximize: Aim = None
    subject_to: GivenLimits = None
    failure: GivenFailure | None = None
    over: Over = None
    earlier: tuple[Row, ...] = ()  # runs from other tables
    outputs: tuple[str, ...] = ()  # if they are known before any run
    declared: Vocabulary | None = None  # and then their kinds

    def __post_init__(self) -> None:
        if (self.inputs.uncertain is None) != (self.failure is None):
            raise InputError("A failure needs Uncertain inputs in place of bounds, and those need a failure.")
        if self.failure is not None and (self.minimize or self.maximize or self.subject_to or self.inputs.fixed):
            raise InputError(
                "With a failure there can be no other aim or constraint. To hold an input, give it a number."
            )
        self._aims = aims = names_in(self.minimize) + names_in(self.maximize)
        if len(set(aims)) < len(aims) or (None in aims and len(aims) > 1):
            raise InputError("Each aim must name another output, as in minimize='mass', maximize='stiffness'.")
        if self.over and not aims:
            raise InputError("over needs an aim, in minimize or maximize.")
        Scenarios.of(self.over, self.inputs.names, self.inputs.space)  # so that a mistake costs no run
        require_count("budget", self.budget, least=FEWEST_ROWS)
        if self.first is None:
            self.first = max(8, min(2 * int(self.inputs.space.free.sum()) + 2, self.budget // 3))
        require_count("first", self.first)
        require_count("seed", self.seed, least=0)
        self.first_count = min(self.first, self.budget)  # of the runs before the first fit
        self.formulas: dict[str, Node] = {}  # of the outputs that are not fitted
        self.rounding = Rounding({})
        self._start = None if self.start is None else self.inputs.completed(self.start)
        self._tight: dict[int, float] = {}  # the latest fits' probabilities, by their runs
        self._first: FirstDesign | None = None
        self._has_converged = False
        self._latest: Model | None = None  # from which the next model carries on

    def next_runs(self, table: RunTable, under_way: Sequence[Row], count: int, may_fit: bool = True) -> list[Design]:
        """Up to `count` designs to run next. There are none if the aim is reached, or every design is taken."""
        known = self._with_earlier(table, under_way)
        space, targets = self.inputs.space, self.targets(known)
        pending = replace(known, rows=tuple(under_way)).inputs(space)
        taken = np.vstack([known.inputs(space), pending])
        samples = self._samples(known, targets) if targets and may_fit else None
        first = self._first_design()
        if len(taken) < self.first_count:
            found = first.without(taken, min(count, self.first_count - len(taken)))
        elif samples is None or not _is_enough(samples):
            found = first.without(taken, count)
        elif self.start is not None and first.lacks_its_start(taken):
            found = first.without(taken, 1)
        else:
            left = self.budget - len(table.rows) - len(under_way)
            wanted = self._chosen(samples, pending, count, left, self.seed + len(taken))
            found = first.rounded(wanted, taken)
        return [self.inputs.design(x) for x in found]

    def outcome(self, table: RunTable, progress: bool, origin: str = "the campaign") -> Outcome | Settled:
        if len(table.rows) < self.budget and self.failure is None:
            warn(f"All {len(table.rows)} designs within the bounds and constraints have been run.")
        outputs = self._outputs_of(known := self._with_earlier(table))
        counts = known.has(outputs).sum(axis=0)
        needed = self.targets(known) if self.minimize or self.maximize or self.failure else outputs[:1]
        scarce = [name for name in compress(outputs, counts < FEWEST_ROWS) if name not in needed]
        if scarce:
            warn(f"The model leaves out {listing(scarce)}, which fewer than {FEWEST_ROWS} runs have.")
        samples = self._samples(known, [name for name in outputs if name not in scarce])
        notes = f"Read {len(samples)} rows from {origin}.", *samples.notes
        model = self._fit(changed(samples, notes=notes), progress)
        if self.inputs.uncertain and self.failure is not None:
            return Settled(failure_probability(model, self.failure, self.inputs.uncertain, seed=self.seed), model)
        if not self._aims:
            return Outcome(None, model)
        numbers, goals, region = asked = self._specification(model)
        rows = confirmed_runs(asked)
        best = [self._run(numbers.samples, row) for row in rows]
        if not best:
            warn(none_confirmed(asked))
            return Outcome(None, model)
        outcome = Outcome(best[0] if len(goals) == 1 else best, model)
        outcome.gains = gains(numbers, goals, region, rows, self._first_design().rounded_start)
        return outcome

    def best_recorded(self, table: RunTable) -> list[Design] | None:
        """The feasible runs that no other beats, by their own outputs and without a model.

        It is None if there is no aim, or if that is a worst case, which only a model can tell.
        """
        known = self._with_earlier(table)
        if not self._aims or self.over:
            return None
        if not known.has(self._outputs_of(known)).any():
            return []
        vocabulary = self._vocabulary(known)
        aims = [tree.label for tree in self._aims_in(vocabulary)]
        limits = parse_limits(self._limits(), vocabulary)
        samples = self._samples(known, list(dict.fromkeys([*vocabulary.numbers, *aims, *outputs_in(limits)])))
        scores = samples.y.reshape(len(samples), -1)[:, find_columns(aims, samples.targets)]
        scores[:, : len(names_in(self.minimize))] *= -1  # so that more is better
        region = Region(self.inputs.space, tuple(limits))
        rows = np.flatnonzero(are_feasible(samples, region) & ~np.isnan(scores).any(axis=1))
        rows = rows[np.argsort(-scores[rows, 0], stable=True)]
        best = rows[:1] if len(self._aims) == 1 else rows[is_on_front(scores[rows])]
        return [self._run(samples, row) for row in best]

    def targets(self, table: RunTable) -> list[str]:
        """The numbers that the next choice depends on. A wrong name is an error as soon as the outputs are known."""
        if not self._outputs_of(table):
            return []
        vocabulary = self._vocabulary(table)
        wanted = [name for tree in self._aims_in(vocabulary) for name in tree.outputs(vocabulary.inputs)]
        if self.failure is not None:
            wanted = outputs_in(*parse_failure(self.failure, vocabulary))
        if not self._aims and not wanted:  # some places stand in for each curve
            axes = [places_of(name, cast(Curves, table.output(name))) for name in table.curves()]
            wanted = [*vocabulary.numbers, *(probe for axis in axes for probe in axis.probes)]
        wanted += outputs_in(parse_limits(self.subject_to, vocabulary))
        if self._aims and not wanted:
            raise InputError("The aim and the constraints speak only of inputs, so no run is needed.")
        for name, tree in reversed(self.formulas.items()):  # each speaks only of earlier outputs
            wanted += tree.outputs(vocabulary.inputs) if name in wanted else ()
        return list(dict.fromkeys(wanted))

    def figures(self, table: RunTable, row: Row) -> dict[str, float]:
        """The numbers in a run's curves and fields that the aims and the constraints speak of, as those write them."""
        vocabulary, found = self._vocabulary(table), {}
        texts = [tree.text for tree in self._aims_in(vocabulary) if tree.has_places]
        for text in texts + [text for limit in parse_limits(self.subject_to, vocabulary) for text in limit.figures]:
            with suppress(NoValue):
                found[text] = cast(np.ndarray, replace(table, rows=(row,)).output(text)).item()
        return found

    def starting_design(self) -> Design | None:
        """The design that is run first, as it is rounded for the solver; or None."""
        point = self._first_design().rounded_start
        return None if point is None else self.inputs.design(point)

    def _first_design(self) -> FirstDesign:
        if self._first is None or self._first.inputs is not self.inputs:
            region = self._region()
            point = None if self._start is None else self.inputs.point(self._start)
            if point is None and (self.minimize or self.maximize):
                centre = self.inputs.point(self.inputs.completed({}))
                point = None if region.excess(centre[None]).any() else centre
            self._first = FirstDesign(
                self.inputs, region, self.rounding, self.first_count, self.seed, point, bool(self._aims)
            )
        return self._first

    def _with_earlier(self, table: RunTable, under_way: Sequence[Row] = ()) -> RunTable:
        """The table after the earlier runs, since a search reads the order.

        From here on, the inputs have every label of all those runs.
        """
        columns = tuple(dict.fromkeys([*table.columns, *(name for row in self.earlier for name in row)]))
        self.inputs = self.inputs.covering([*table.rows, *self.earlier, *under_way])
        return replace(table, columns=columns, rows=(*self.earlier, *table.rows))

    def _outputs_of(self, table: RunTable) -> list[str]:
        """The names of the outputs, in a table that starts with the earlier runs."""
        own = replace(table, rows=table.rows[len(self.earlier) :])
        return list(self.outputs) or own.outputs() or table.outputs()

    def _vocabulary(self, table: RunTable) -> Vocabulary:
        found, outputs = self.declared or table.vocabulary(), self._outputs_of(table)
        numbers = tuple(name for name in found.numbers if name in outputs)
        return found._replace(numbers=numbers, levels=self.inputs.space.levels)

    def _aims_in(self, vocabulary: Vocabulary) -> list[Node]:
        only, *others = *vocabulary.numbers, *vocabulary.curves, *vocabulary.fields
        if self._aims == [None] and others:
            raise InputError(f"There are several outputs, so name the aim, as in minimize={only!r}.")
        return [parse_number(text or only, vocabulary, "aim") for text in self._aims]

    def _specification(self, model: Model) -> Specification:
        return Specification.of(model, self.minimize, self.maximize, self._limits(), self.inputs.fixed, self.over)

    def _samples(self, table: RunTable, targets: Sequence[str]) -> Samples:
        """Where the outputs are declared, a run that only lacks a newer one has not failed."""
        signs_of_success = self.outputs or [*targets, *table.curves()]
        return table.samples(targets, self.inputs.space, signs_of_success=signs_of_success)

    def _run(self, samples: Samples, row: int) -> Design:
        outputs = zip(samples.targets, np.ravel(samples.y[row]).tolist(), strict=True)
        return self.inputs.applying(self.inputs.design(samples.x[row])) | dict(outputs)

    def _limits(self) -> list[str | Callable]:
        return [*as_list(self.subject_to), *self.inputs.limits()]

    def _fit(self, samples: Samples, progress: bool, earlier: Model | None = None) -> Model:
        bounds = None if isinstance(self.inputs.bounds, Uncertain) else self.inputs.bounds
        formulas = {name: tree.text for name, tree in self.formulas.items() if name in samples.targets}
        return fitted(samples, JointNLL(), bounds, self.seed, progress, earlier=earlier, formulas=formulas)

    def _chosen(self, samples: Samples, pending: np.ndarray, count: int, left: int, seed: int) -> np.ndarray:
        with warnings.catch_warnings(record=True) as caught:  # early models are rough, and the last one will speak
            warnings.simplefilter("always", JnllWarning)
            self._latest = self._fit(samples, progress=False, earlier=self._latest)
            found = self._suggested(self._latest, pending, count, left, seed)
        for one in caught:
            if one.category is TableChanged or (one.category is Converged and not self._has_converged):
                self._has_converged |= one.category is Converged
                warn(str(one.message), one.category)
        return found

    def _suggested(self, model: Model, pending: np.ndarray, count: int, left: int, seed: int) -> np.ndarray:
        if model.diagnostics.interrupted:
            raise KeyboardInterrupt
        model, goals, region = asked = self._specification(model)
        if region.scenarios and left <= min(2 * LAST_RUNS, self.budget // 3):
            if len(pending):  # their results decide what to confirm
                return pending[:0]
            if len(runs := confirming_runs(asked, left, seed)):
                return runs[:count]
        chooser = Chooser(model, region, pending, count, seed, is_ending=left <= LAST_RUNS)
        uncertain = self.inputs.uncertain
        if uncertain is None or self.failure is None:
            return chooser.towards(goals)
        risk = failure_probability(model, self.failure, uncertain, seed=self.seed)
        lower, upper = risk.interval
        agreeing = {runs: earlier for runs, earlier in self._tight.items() if lower <= earlier <= upper}
        self._tight = agreeing | {len(model.samples): risk.probability} if upper < TIGHT * lower else {}
        is_settled = any(len(model.samples) - runs >= CONFIRMING for runs in self._tight)
        scatter = Scatter.of(model, uncertain)
        is_settled &= not len(Unseen.of(Failure.of(model, self.failure, scatter), scatter).to_visit(risk.probability))
        return pending[:0] if is_settled else chooser.settling(self.failure, uncertain)

    def _region(self) -> Region:
        """Where runs may go, by the limits that speak of the inputs alone."""
        limits = []
        for one in self._limits():
            with suppress(UnknownName):  # it speaks of an output, which no run has given yet
                limits += parse_limits(one, Vocabulary(self.inputs.names, levels=self.inputs.space.levels))
        return Region(self.inputs.space, tuple(limits))


def _is_enough(samples: Samples) -> bool:
    columns = [y[~np.isnan(y)] for y in samples.y.reshape(len(samples), -1).T]
    return min(map(len, columns)) >= FEWEST_ROWS and not is_constant(columns[0])
