"""`campaign`: a simulation driven through design, fit and suggest. Its whole state is the table of runs."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

from jnll.campaigns.function_runs import FunctionRuns
from jnll.campaigns.inputs import Design, Inputs
from jnll.campaigns.planner import Planner, Result
from jnll.campaigns.runner import Runner
from jnll.data.arrays import Numbers
from jnll.data.space import Fixed
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError, require_count
from jnll.expressions.limits import GivenFailure, GivenLimits
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE
from jnll.progress import progress_bar
from jnll.studies.calibration.experiments import Observed
from jnll.studies.domain import Aim
from jnll.studies.levels import Fidelity, GivenFidelity
from jnll.studies.scenarios import Over

__all__ = ["campaign"]


def campaign(
    simulate: Callable[[Design], object],
    bounds: Mapping[str, Collection] | Uncertain,
    budget: float = 60,
    *,
    minimize: Aim = None,
    maximize: Aim = None,
    subject_to: GivenLimits = None,
    failure: GivenFailure | None = None,
    fixed: Fixed = None,
    over: Over = None,
    observed: Observed = None,
    noise: Numbers = None,
    fidelity: GivenFidelity = None,
    start: Mapping[str, object] | None = None,
    when: Mapping[str, str] | None = None,
    executor: Executor | None = None,
    table: str | os.PathLike | None = None,
    earlier_runs: str | os.PathLike | Sequence[str | os.PathLike] = (),
    batch: int | None = None,
    first: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Run the simulation until the table has `budget` runs, and return the `best` of them and the `model`.

    With several aims, `best` lists the runs that no other beats in all. With `failure`, the result is the `risk`
    and the `model`, and the campaign ends once the risk's interval is tight. After Ctrl-C it waits for runs under way.

    Args:
        simulate: takes a dictionary of the inputs. It returns a number, `Curves` or a dictionary of those; or a pair
            of that and the gradients, each `(n,)` or by the inputs' names. An exception or a NaN is a failed run.
        bounds: as for `jnll.design`. With `failure`, they are the `Uncertain` inputs.
        minimize, maximize, subject_to, failure, fixed, over: as for `jnll.suggest`. With no aim, the runs go where the
            model errs most. With `over`, the last runs confirm the best design in its worst conditions.
        observed, noise: a measurement, as for `jnll.calibrate`. The runs then go where they sharpen its calibration
            most, and the result is the `draws` and the `model`.
        fidelity: `{name: {level: cost}}`, from the cheapest level to the truth. `simulate` gets the level under that
            name, the budget is in those costs, and `best` is a run of the last level. With a list of levels, the costs
            are the runs' times, and the budget counts runs of the last.
        start: your own design, which is run first. With an aim, the default is the centre, as for any input it lacks.
            The result's `gains` compare the best run with it.
        when: as for `jnll.design`. Where an input does not apply, `simulate` gets the middle of its range.
        executor: any `concurrent.futures` executor, such as Dask's `client.get_executor()`.
        table: a CSV file, to which each run is added as it ends. If it exists, its runs count, so a call resumes.
        earlier_runs: other tables, whose runs the model learns from too. They do not count towards the budget.
        batch: how many runs are under way at once: by default 1, or 4 on an executor.
        first: how many runs fill the space before the first fit. By default 2n + 2, within 8 and a third of the budget.

    >>> found = campaign(lambda x: (x["a"] - 0.3) ** 2 + x["b"], {"a": (0, 1), "b": (0, 1)}, 11, minimize=True)
    >>> round(found.best["a"], 1), len(found.model.samples)
    (0.3, 11)
    """
    inputs = Inputs(bounds, when, fixed)
    if fidelity is not None:
        inputs = replace(inputs, fidelity=Fidelity.of(fidelity, (*inputs.names, FAILURE)))
    if observed is None and noise is not None:
        raise InputError("noise belongs to observed, which is not given.")
    measurement = None if observed is None else lambda _: (observed, noise)
    planner = Planner(inputs, budget, first, seed, start, minimize, maximize, subject_to, failure, over, measurement)
    others = [earlier_runs] if isinstance(earlier_runs, str | os.PathLike) else earlier_runs
    planner.earlier = inputs.empty_table().with_runs_from(list(map(Path, others))).rows
    if batch is None:
        batch = 1 if executor is None else 4  # an executor does not say how many workers it has
    require_count("batch", batch)
    if not callable(simulate):
        raise InputError(f"campaign needs a function that runs the simulation, not {type(simulate).__name__}.")
    with RunLog.opened(table, inputs.empty_table()) as log:
        runs = FunctionRuns(simulate, inputs, log, executor)
        with progress_bar(int(budget), "run", progress, "Running") as bar:
            Runner(
                planner, runs, log, executor, batch, lambda table: bar.update(int(planner.spent(table.rows)) - bar.n)
            ).run()
        return planner.outcome(log.table, progress)
