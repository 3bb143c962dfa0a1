"""`campaign`: a Python function driven through design, fit and suggest. Its whole state is the table of runs."""

import os
import queue
import threading
import warnings
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from jnll.data.arrays import Numbers, as_floats, find_columns
from jnll.data.categories import labelled
from jnll.data.ranges import declared_space
from jnll.data.samples import Samples, as_points
from jnll.data.space import Space
from jnll.errors import InputError, JnllWarning, require_count
from jnll.fitting import fit
from jnll.io.run_log import FAILURE, RunLog, gradient_column
from jnll.io.text_out import as_written
from jnll.methods.requirements import FEWEST_ROWS, is_constant
from jnll.model.model import Model
from jnll.report.progress import progress_bar
from jnll.studies.best_run import best_run
from jnll.studies.domain import Aim, goal_of
from jnll.studies.first_runs import filling
from jnll.studies.limits import GivenLimits, UnknownName, as_list, parse_limits
from jnll.studies.next_runs import SAME, suggest
from jnll.studies.region import Region
from jnll.studies.spreading import spread_within, without_copies

__all__ = ["campaign"]

FEWEST_FIRST_RUNS = 8
BATCH = 4  # runs at once on an executor, which does not say how many workers it has
LONGEST_REASON = 300

Design = dict[str, Any]


class Outcome(NamedTuple):
    best: Design | None  # the inputs and outputs of the best run that keeps the limits; None without one, or an aim
    model: Model  # of all outputs, from all runs


def campaign(
    simulate: Callable[[Design], object],
    bounds: Mapping[str, Collection],
    budget: int = 60,
    *,
    minimize: Aim = None,
    maximize: Aim = None,
    subject_to: GivenLimits = None,
    executor: Executor | None = None,
    table: str | os.PathLike | None = None,
    batch: int | None = None,
    first: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Outcome:
    """Run the simulation until the table has `budget` runs, and return the `best` of them and the `model`.

    Args:
        simulate: takes a dictionary of the inputs. It returns a number, or a dictionary of outputs; or a pair of
            that and the gradients, each `(n,)` or by the inputs' names. An exception or a NaN is a failed run.
        bounds: as for `jnll.design`.
        minimize, maximize, subject_to: as for `jnll.suggest`. With no aim, the runs go where the model errs most.
        executor: any `concurrent.futures` executor, such as Dask's `client.get_executor()`.
        table: a CSV file, to which each run is added as it ends. If it exists, its runs count, so a call resumes.
        batch: how many runs are under way at once: by default 1, or 4 on an executor.
        first: how many runs fill the space before the first fit. By default 2n + 2, within 8 and a third of the budget.

    >>> found = campaign(lambda x: (x["a"] - 0.3) ** 2 + x["b"], {"a": (0, 1), "b": (0, 1)}, 11, minimize=True)
    >>> round(found.best["a"], 1), len(found.model.samples)
    (0.3, 11)
    """
    names, space = declared_space(bounds)
    batch = (1 if executor is None else BATCH) if batch is None else batch
    require_count("budget", budget, least=FEWEST_ROWS)
    first = max(FEWEST_FIRST_RUNS, min(2 * len(names) + 2, budget // 3)) if first is None else first
    for name, number, least in (("batch", batch, 1), ("first", first, 1), ("seed", seed, 0)):
        require_count(name, number, least)
    if not callable(simulate) or FAILURE in names or (minimize and maximize):
        raise InputError(f"campaign needs a function, at most one aim, and no input that is named {FAILURE!r}.")
    log = RunLog(table, names, space.levels)
    lock = threading.Lock()
    planner = _Planner(bounds, space, minimize, maximize, subject_to, min(first, budget), seed)
    ended: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()
    under_way: dict[Future, np.ndarray] = {}

    def record(future: Future) -> None:
        """In the executor's thread, so that a run is saved even while a fit is going on."""
        try:
            with lock:
                del under_way[future]
                log.add(future.result())
            ended.put(None)
        except BaseException as error:  # of the executor or the disk, and not of the run
            ended.put(error)

    def start(x: np.ndarray) -> None:
        future: Future = Future() if executor is None else executor.submit(_attempt, simulate, _design(x, names, space))
        with lock:
            under_way[future] = x
        future.add_done_callback(record)
        if executor is None:
            future.set_result(_attempt(simulate, _design(x, names, space)))

    try:
        with progress_bar(budget, "run", progress, "Running") as bar:
            earlier = len(log.rows)
            while True:
                with lock:
                    state = log.snapshot()
                    pending = np.array([*under_way.values()]).reshape(-1, len(names))
                bar.update(len(state.rows) - bar.n)
                if not state.outputs() and len(state.rows) - earlier >= planner.first:
                    raise InputError(f"Every run has failed, the last with {state.rows[-1].get(FAILURE)}")
                count = min(batch, budget - len(state.rows)) - len(pending)
                for x in planner.next_runs(state, pending, count) if count > 0 else ():
                    start(x)
                if count <= 0 and not len(pending) and ended.empty():
                    break
                for error in filter(None, [ended.get(), *(ended.get() for _ in range(ended.qsize()))]):
                    raise error
    finally:
        for future in list(under_way):
            future.cancel()
    model = fit(log.samples(log.outputs(), space.integers), bounds=bounds, seed=seed, progress=progress)
    return Outcome(planner.best_run(model), model)


@dataclass(frozen=True)
class _Planner:
    bounds: Mapping[str, Collection]
    space: Space
    minimize: Aim
    maximize: Aim
    subject_to: GivenLimits
    first: int
    seed: int

    def next_runs(self, log: RunLog, pending: np.ndarray, count: int) -> np.ndarray:
        targets = self._targets(log)
        taken = np.vstack([log.inputs(), pending])
        samples = log.samples(targets, self.space.integers) if targets else None
        if samples is None or len(taken) < self.first or not _is_enough(samples):
            return self._filling(log, taken, count if len(taken) >= self.first else min(count, self.first - len(taken)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", JnllWarning)  # early models are rough, and the last one will speak
            model = fit(samples, bounds=self.bounds, seed=self.seed, progress=False)
            if model.diagnostics.interrupted:
                raise KeyboardInterrupt
            found = suggest(
                model,
                count,
                self.seed + len(taken),
                minimize=self.minimize,
                maximize=self.maximize,
                subject_to=self.subject_to,
                pending=pending,
            )
        return as_points(found, log.names, log.levels)

    def best_run(self, model: Model) -> Design | None:
        goal = goal_of(model, self.minimize, self.maximize)
        if goal is None:
            return None
        row = best_run(model, goal, Region.of(model, subject_to=self.subject_to))
        if row is None:
            warnings.warn("No run keeps all the limits.", JnllWarning, stacklevel=3)
            return None
        outputs = dict(zip(model.targets, np.ravel(model.samples.y[row]).tolist(), strict=True))
        return _design(model.samples.x[row], model.names, self.space) | outputs

    def _targets(self, log: RunLog) -> list[str]:
        """The outputs that the next choice depends on. A wrong name is an error as soon as one run has ended."""
        if not (outputs := log.outputs()):
            return []
        limits = parse_limits(self.subject_to, log.names, outputs, log.levels)
        aim = self.minimize or self.maximize
        if aim is True and len(outputs) > 1:
            raise InputError(f"There are several outputs, so name the aim, as in minimize={outputs[0]!r}.")
        wanted = [outputs[find_columns([aim], outputs)[0]]] if isinstance(aim, str) else outputs
        return list(dict.fromkeys([*wanted, *(name for limit in limits for name in limit.outputs)]))

    def _filling(self, log: RunLog, taken: np.ndarray, count: int) -> np.ndarray:
        """The first design in its order, and then more like it, without the runs that are taken."""
        limits = []
        for one in as_list(self.subject_to):
            with suppress(UnknownName):  # it speaks of an output, which no run has given yet
                limits += parse_limits(one, log.names, levels=log.levels)
        region = Region(self.space, tuple(limits)).sized()
        first = filling(region, self.first, self.seed)
        more = spread_within(region, len(taken) + count, self.seed + 1)
        x = without_copies(np.vstack([first, more]))
        gaps = cdist(self.space.unit(x), self.space.unit(taken), "chebyshev").min(axis=1, initial=1)
        x = x[gaps > SAME][:count]
        if not len(x):
            raise InputError(f"All {len(taken)} designs within the bounds and limits have been run.")
        return x


def _is_enough(samples: Samples) -> bool:
    columns = [y[~np.isnan(y)] for y in samples.y.reshape(len(samples), -1).T]
    return min(map(len, columns)) >= FEWEST_ROWS and not is_constant(columns[0])


def _design(x: np.ndarray, names: tuple[str, ...], space: Space) -> Design:
    cells = labelled(x, space.levels).tolist()
    return {name: int(cells[j]) if j in space.integers else cells[j] for j, name in enumerate(names)}


def _attempt(simulate: Callable[[Design], object], design: Design) -> dict[str, str]:
    """A row of the table. It runs where the simulation does, so that an error of the executor is no failed run."""
    row = {name: as_written(cell) if isinstance(cell, str) else repr(cell) for name, cell in design.items()}
    try:
        return row | _results(simulate(dict(design)), list(design))
    except Exception as error:
        return row | {FAILURE: as_written(f"{type(error).__name__}: {error}"[:LONGEST_REASON])}


def _results(result: object, names: list[str]) -> dict[str, str]:
    values, gradients = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    if not isinstance(values, Mapping):
        values, gradients = {"y": values}, {"y": gradients}
    numbers = {str(name): _one_number(value, name) for name, value in values.items()}
    if clash := numbers.keys() & {*names, FAILURE}:
        raise InputError(f"an output cannot be named {clash.pop()!r}")
    if not np.isfinite([*numbers.values()]).any():
        raise InputError("no output is a finite number")
    for output, gradient in (gradients or {}).items():
        if gradient is not None:
            pairs = gradient.items() if isinstance(gradient, Mapping) else zip(names, gradient, strict=True)
            numbers |= {gradient_column(output, names[names.index(name)]): _one_number(d, name) for name, d in pairs}
    return {name: repr(number) if np.isfinite(number) else "" for name, number in numbers.items()}


def _one_number(value: Numbers, name: str) -> float:
    if (number := as_floats(value, name)).size != 1:
        raise InputError(f"{name} must be one number. Return several outputs as a dictionary")
    return number.item()
