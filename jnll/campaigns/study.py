"""Carrying out a study file, on this machine or on a cluster."""

import importlib.util
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path

from jnll.campaigns import supervisor
from jnll.campaigns.function_runs import read_note
from jnll.campaigns.planner import Outcome, Settled
from jnll.campaigns.runner import Runner
from jnll.campaigns.solver_runs import FOLDER, SolverRuns, Waiters
from jnll.campaigns.study_file import Section, Study
from jnll.errors import InputError
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE, Row, RunTable
from jnll.io.text_out import printable

QUEUES = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}


def carried_out(study: Study, say: Callable[[str], None]) -> Outcome | Settled:
    """It resumes from the table and the runs' folders. Each run is told to `say`, and to the log file, as it ends."""
    with _opened(study) as (log, runs), _executor(study.cluster, study.at_once) as executor:
        told = len(log.table.rows)

        def tell(text: str) -> None:
            say(text)
            with study.beside(".log").open("a", encoding="utf-8") as file:
                print(time.strftime("%Y-%m-%d %H:%M:%S"), printable(text), file=file)

        def show(table: RunTable) -> None:
            nonlocal told
            for number, row in enumerate(table.rows[told:], told + 1):
                tell(f"Run {number} of {study.planner.budget}, in {row.get(FOLDER)}: {_in_words(row, table)}")
            told = len(table.rows)

        tell(
            f"{'Resuming' if told else 'Starting'} {study.path.name}, with {told} of {study.planner.budget} runs done."
        )
        Runner(study.planner, runs, log, executor, study.at_once, show).run()
        tell("The runs are done.")
        return study.planner.outcome(log.table, progress=True)


def checked(study: Study) -> tuple[Row, Path]:
    """One run, and its folder. If it succeeds, the campaign will take it up, and so it is not lost."""
    with _opened(study) as (log, runs), _executor(study.cluster, 1) as executor:
        table = log.table
        for job in runs.unfinished():
            table = table.with_row(job.row)
        designs = study.planner.filling(table.inputs(), 1)
        if not len(designs):
            raise InputError("Every design has been run.")
        row = executor.submit(runs.job(study.planner.design(designs[0])).run).result()
        folder = study.beside("-runs") / row[FOLDER]
        if row.get(FAILURE):  # most likely by a mistake in the study, and so no sign of a bad design
            (folder / supervisor.JOB).rename(folder / f"checked-{supervisor.JOB}")
        return row, folder


@contextmanager
def _opened(study: Study) -> Iterator[tuple[RunLog, SolverRuns]]:
    with RunLog.opened(study.beside(".csv"), study.planner.names, study.planner.space.levels) as log:
        read_note(log)
        yield log, SolverRuns(study.solver, study.beside("-runs"), log)


@contextmanager
def _executor(cluster: Section, at_once: int) -> Iterator[Executor]:
    if not cluster:
        yield Waiters()
        return
    if ("scheduler" in cluster) == ("queue" in cluster) or cluster.get("queue", "slurm") not in QUEUES:
        raise InputError(f"[cluster] needs a scheduler's address, or else a queue: {' or '.join(QUEUES)}.")
    if not all(map(importlib.util.find_spec, ["distributed", *["dask_jobqueue"] * ("queue" in cluster)])):
        raise InputError('A cluster needs Dask. Install jnll with its extra: pip install ".[cluster]".')
    from distributed import Client

    with ExitStack() as stack:
        try:
            address = cluster.get("scheduler") or stack.enter_context(_queue(cluster, at_once))
            client = stack.enter_context(Client(address))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"The cluster cannot be used: {error}") from None
        yield client.get_executor(pure=False)


@contextmanager
def _queue(cluster: Section, jobs: int) -> Iterator[object]:
    """Each job is one worker that takes one run at a time, whatever its cores."""
    import dask_jobqueue

    options = {"processes": 1, "worker_extra_args": ["--nthreads", "1"]} | cluster.get("options", {})
    with getattr(dask_jobqueue, QUEUES[cluster["queue"]])(**options) as queue:
        queue.scale(jobs=jobs)
        yield queue


def _in_words(row: Row, table: RunTable) -> str:
    if row.get(FAILURE):
        return f"failed. {row[FAILURE]}"
    return ", ".join(f"{name} = {float(row[name]):.6g}" for name in table.outputs() if row.get(name))
