"""What a campaign should run next, when it is done, and what it has found."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from jnll.api.fit import fitted
from jnll.campaigns.first_design import FirstDesign
from jnll.campaigns.inputs import Design, Inputs
from jnll.campaigns.levels import Levels
from jnll.campaigns.rounding import Rounding
from jnll.data.arrays import Numbers, find_columns, listing
from jnll.data.curves import Curves
from jnll.data.fidelities import with_level
from jnll.data.samples import Samples, changed, places_of
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, JnllWarning, require_count, require_positive, warn
from jnll.expressions.curves import NoValue
from jnll.expressions.limits import GivenFailure, GivenLimits, as_list, outputs_in, parse_failure, parse_limits
from jnll.expressions.parsing import UnknownName, parse_number
from jnll.expressions.tree import Node, Vocabulary
from jnll.fitting.joint_nll import JointNLL
from jnll.fitting.requirements import FEWEST_FINEST, FEWEST_ROWS, is_constant
from jnll.io.run_log import TableChanged
from jnll.io.run_table import FAILURE, Row, RunTable
from jnll.model.finest import multilevel
from jnll.model.model import Model
from jnll.numerics.fronts import is_on_front
from jnll.studies.best_run import Gain, are_feasible, gains
from jnll.studies.calibration.calibrate import calibrate
from jnll.studies.calibration.experiments import Observed
from jnll.studies.calibration.result import Calibration
from jnll.studies.confirmation import confirmed_runs, confirming_runs, none_confirmed
from jnll.studies.domain import Aim, names_in
from jnll.studies.improving import Converged
from jnll.studies.levels import LevelChooser
from jnll.studies.next_runs import DRAWS, NextRuns
from jnll.studies.region import Region
from jnll.studies.scenarios import Over, Scenarios
from jnll.studies.specification import Specification
from jnll.studies.uncertainty.failure import Failure
from jnll.studies.uncertainty.risk import Risk, failure_probability
from jnll.studies.uncertainty.scatter import Scatter
from jnll.studies.uncertainty.unseen import Unseen

LAST_RUNS = 3  # of a search, which only improve on the best design. Twice as many confirm it in its worst conditions.
KEPT_FINEST = 2  # runs of the finest level, for which a search keeps the end of its budget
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


class Calibrated(NamedTuple):
    draws: Calibration
    model: Model


Result: TypeAlias = Outcome | Settled | Calibrated
Measurement: TypeAlias = Callable[[Model], tuple[Observed, Numbers]]  # gives `observed` and `noise`, for a model


@dataclass
class Planner:
    """Chooses a campaign's runs from its table. The first fields are the arguments of `jnll.campaign`."""

    inputs: Inputs
    budget: float
    first: int | None
    seed: int
    start: Mapping[str, object] | None
    minimize: Aim = None
    maximize: Aim = None
    subject_to: GivenLimits = None
    failure: GivenFailure | None = None
    over: Over = None
    measurement: Measurement | None = None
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
        if self.measurement and (aims or self.failure):
            raise InputError("observed is an aim of its own, which excludes the others.")
        n, fidelity = int(self.inputs.space.free.sum()), self.inputs.fidelity
        if fidelity is None:
            require_count("budget", cast(int, self.budget), least=FEWEST_ROWS)
        else:
            require_positive("budget", self.budget)
        self._most_runs = int(
            self.budget / (1 if not fidelity or fidelity.costs is None else fidelity.costs[-1]) + 1e-9
        )
        if self._most_runs < FEWEST_ROWS:
            raise InputError(f"The budget must pay for at least {FEWEST_ROWS} runs of the finest level.")
        if self.first is None and fidelity is None:
            self.first = max(8, min(2 * n + 2, self._most_runs // 3))
        elif self.first is None:
            self.first = max(FEWEST_FINEST, min(n + 1, self._most_runs // 4))
        require_count("first", self.first)
        require_count("seed", self.seed, least=0)
        self.first_count = min(self.first, self._most_runs)  # of the finest runs before the first fit
        self.patience = self.first_count * len(fidelity.levels if fidelity else [0])  # runs, which may not all fail
        self.formulas: dict[str, Node] = {}  # of the outputs that are not fitted
        self.rounding = Rounding({})
        self._start = None if self.start is None else self.inputs.completed(self.start)
        self._tight: dict[int, float] = {}  # the latest fits' probabilities, by their runs
        self._first: FirstDesign | None = None
        self._has_converged = False
        self._measured: tuple[Observed, Numbers] | None = None
        self._latest: Model | None = None  # from which the next model carries on

    def next_runs(self, table: RunTable, under_way: Sequence[Row], count: int, is_check: bool = False) -> list[Design]:
        """Up to `count` designs to run next. There are none once the aim is reached, or no budget or design is left.

        The run of a check needs neither a fit nor any budget.
        """
        known = self._with_earlier(table, under_way)
        space, targets, first = self.inputs.space, self.targets(known), self._first_design()
        pending = replace(known, rows=tuple(under_way)).inputs(space)
        taken = np.vstack([known.inputs(space), pending])
        if levels := self._levels([*known.rows, *under_way]):
            return self._at_levels(levels, known, taken, len(under_way), count, is_check)

        left = int(self.budget) - len(table.rows) - len(under_way)
        if not is_check and (count := min(count, left)) <= 0:
            return []
        samples = self._samples(known, targets) if targets and not is_check else None
        if len(taken) < self.first_count:
            found = first.without(taken, min(count, self.first_count - len(taken)))
        elif samples is None or not _is_enough(samples):
            found = first.without(taken, count)
        elif self.start is not None and first.lacks_its_start(taken):
            found = first.without(taken, 1)
        else:
            found = first.rounded(self._chosen(samples, (), pending, count, left, self.seed + len(taken))[0], taken)
        return [self.inputs.design(x) for x in found]

    def _at_levels(
        self, levels: Levels, known: RunTable, taken: np.ndarray, under_way: int, count: int, is_check: bool
    ) -> list[Design]:
        """As `next_runs`, with a fidelity. `taken` has the inputs of the levels' rows. The last are under way."""
        first, targets, finest = self._first_design(), self.targets(known), len(levels.codes) - 1
        left = self.budget - (0 if is_check else levels.cost_of(levels.rows[len(self.earlier) :]))
        taken = with_level(taken, levels.of(levels.rows))
        finest_taken = taken[taken[:, -1] == levels.codes[-1], :-1]
        kept = max(KEPT_FINEST * bool(self._aims), self.first_count - len(finest_taken))
        ended = self.finest_runs(known)
        if len(ended.rows) > self.first_count and not ended.outputs():
            raise InputError(f"Every run of the finest level has failed, the last with {ended.rows[-1].get(FAILURE)}")
        if np.isinf(levels.affordable(left, kept)).all():
            return []
        samples = levels.in_samples(self._samples(known, targets), known) if targets and not is_check else None
        planned, chooser = levels.first_runs(first, taken, count, self.budget), None
        planned = [(x, level) for x, level in planned if levels.affordable(left, kept)[level] < np.inf]
        if not planned and (samples is None or not _is_enough(samples, levels.codes[-1])):
            planned = [] if under_way else [(x, finest) for x in first.without(finest_taken, count)]
        elif not planned and self.start is not None and first.lacks_its_start(finest_taken):
            planned = [(x, finest) for x in first.without(finest_taken, 1)]
        elif not planned and samples is not None:
            pending, runs_left = taken[len(taken) - under_way :, :-1], int(left / levels.costs[-1] + 1e-9)
            wanted, chooser = self._chosen(samples, levels.all_codes, pending, count, runs_left, self.seed + len(taken))
            planned = [(x, finest) for x in first.rounded(wanted, finest_taken)]

        designs = []
        for x, level in planned:
            costs = levels.affordable(left, kept)
            level = chooser.level(x, levels.codes, costs, taken) if chooser else level
            if costs[level] < np.inf:
                designs.append(self.inputs.at_level(x, level))
                left -= costs[level]
        return designs

    def progress(self, rows: Sequence[Row], unit: str = "") -> str:
        """How much of the budget these runs have taken, such as "3 of 40 done". `unit` names what that counts."""
        if self.inputs.fidelity is None:
            return f"{len(rows)} of {self.budget}{unit} done"
        return f"{self.spent(rows):.3g} of {self.budget:g} spent" + f" on {len(rows)}{unit}" * bool(unit)

    def spent(self, rows: Sequence[Row]) -> float:
        levels = self._levels([*self.earlier, *rows])
        return levels.cost_of(rows) if levels else len(rows)

    def finest_runs(self, table: RunTable) -> RunTable:
        if not (levels := self._levels(table.rows)):
            return table
        return replace(table, rows=tuple(compress(table.rows, levels.of(table.rows) == levels.codes[-1])))

    def outcome(self, table: RunTable, progress: bool, origin: str = "the campaign") -> Result:
        if len(table.rows) < self.budget and self.failure is None and self.inputs.fidelity is None:
            warn(f"All {len(table.rows)} designs within the bounds and constraints have been run.")
        outputs = self._outputs_of(known := self._with_earlier(table))
        counts = known.has(outputs).sum(axis=0) * (self.finest_runs(known).has(outputs).sum(axis=0) >= FEWEST_FINEST)
        needed = self.targets(known) if self.minimize or self.maximize or self.failure else outputs[:1]
        scarce = [name for name in compress(outputs, counts < FEWEST_ROWS) if name not in needed]
        if scarce:
            warn(f"The model leaves out {listing(scarce)}, which fewer than {FEWEST_ROWS} runs have.")
        samples = self._samples(known, [name for name in outputs if name not in scarce])
        notes = f"Read {len(samples)} rows from {origin}.", *samples.notes
        samples, levels = changed(samples, notes=notes), self._levels(known.rows)
        model = self._fit(
            levels.in_samples(samples, known) if levels else samples, levels.all_codes if levels else (), progress
        )
        if self.measurement:
            return Calibrated(self._calibration(model), model)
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
        if not self.finest_runs(known).has(self._outputs_of(known)).any():
            return []
        vocabulary, known = self._vocabulary(known), self.finest_runs(known)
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
        if self.measurement:
            return self._outputs_of(table)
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

    def _levels(self, rows: Sequence[Row]) -> Levels | None:
        return self.inputs.fidelity and Levels(self.inputs.fidelity, rows)

    def _fit(self, samples: Samples, levels: tuple[float, ...], progress: bool, earlier: Model | None = None) -> Model:
        """`levels` are the codes of any fidelities, which are then the samples' last input."""
        bounds = None if isinstance(self.inputs.bounds, Uncertain) else self.inputs.bounds
        formulas = {name: tree.text for name, tree in self.formulas.items() if name in samples.targets}
        settings = {"fidelities": levels, "earlier": earlier and multilevel(earlier), "formulas": formulas}
        return fitted(samples, JointNLL(), bounds, self.seed, progress, **settings)  # type: ignore[arg-type]

    def _calibration(self, model: Model, **settings: Any) -> Calibration:
        assert self.measurement is not None
        self._measured = self._measured or self.measurement(model)
        given: dict[str, Any] = {"fixed": self.inputs.fixed, "subject_to": self._limits(), "seed": self.seed}
        return calibrate(model, *self._measured, **given | settings)

    def _chosen(
        self, samples: Samples, levels: tuple[float, ...], pending: np.ndarray, count: int, left: int, seed: int
    ) -> tuple[np.ndarray, LevelChooser | None]:
        """The designs, and what chooses their levels if that is open. `left` counts runs of the finest level."""
        with warnings.catch_warnings(record=True) as caught:  # early models are rough, and the last one will speak
            warnings.simplefilter("always", JnllWarning)
            self._latest = self._fit(samples, levels, progress=False, earlier=self._latest)
            found = self._suggested(self._latest, pending, count, left, seed)
        for one in caught:
            if one.category is TableChanged or (one.category is Converged and not self._has_converged):
                self._has_converged |= one.category is Converged
                warn(str(one.message), one.category)
        return found

    def _suggested(
        self, model: Model, pending: np.ndarray, count: int, left: int, seed: int
    ) -> tuple[np.ndarray, LevelChooser | None]:
        if model.diagnostics.interrupted:
            raise KeyboardInterrupt
        draws = self._calibration(model, count=DRAWS) if self.measurement else None
        aim = self.minimize, self.maximize, self._limits(), self.inputs.fixed, self.over
        task = NextRuns.of(model, *aim, self.failure, self.inputs.uncertain, draws)
        if task.asked.region.scenarios and left <= min(2 * LAST_RUNS, self._most_runs // 3):
            if len(pending):  # their results decide what to confirm
                return pending[:0], None
            if len(runs := confirming_runs(task.asked, left, seed)):
                return runs[:count], None
        if self._is_settled(task.asked.model, len(multilevel(model).samples)):
            return pending[:0], None
        designs = task.designs(pending, count, seed, is_ending=left <= LAST_RUNS)
        return designs, task.level_chooser(seed) if self.inputs.fidelity else None

    def _is_settled(self, model: Model, runs: int) -> bool:
        """Whether a failure's interval has been tight for some runs, and no part of the inputs is left to visit."""
        uncertain = self.inputs.uncertain
        if uncertain is None or self.failure is None:
            return False
        risk = failure_probability(model, self.failure, uncertain, seed=self.seed)
        lower, upper = risk.interval
        agreeing = {count: earlier for count, earlier in self._tight.items() if lower <= earlier <= upper}
        self._tight = agreeing | {runs: risk.probability} if upper < TIGHT * lower else {}
        if not any(runs - count >= CONFIRMING for count in self._tight):
            return False
        scatter = Scatter.of(model, uncertain)
        return not len(Unseen.of(Failure.of(model, self.failure, scatter), scatter).to_visit(risk.probability))

    def _region(self) -> Region:
        """Where runs may go, by the limits that speak of the inputs alone."""
        limits = []
        for one in self._limits():
            with suppress(UnknownName):  # it speaks of an output, which no run has given yet
                limits += parse_limits(one, Vocabulary(self.inputs.names, levels=self.inputs.space.levels))
        return Region(self.inputs.space, tuple(limits))


def _is_enough(samples: Samples, finest: float | None = None) -> bool:
    """For a fit. With the code of a `finest` level, the samples' last input is the level."""
    has_output = np.column_stack([samples.has_output(name) for name in samples.outputs])
    has_finest = finest is None or has_output[samples.x[:, -1] == finest].sum(axis=0).min() >= FEWEST_FINEST
    return bool(has_finest and has_output.sum(axis=0).min() >= FEWEST_ROWS) and not is_constant(
        samples.only(samples.outputs[:1]).y
    )
