"""Carrying out a study file, on this machine or on a cluster."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from jnll.campaigns.cluster import QueueOptions
from jnll.campaigns.folders import RunFolder, run_name
from jnll.campaigns.launchers import Dask, Launcher, Local
from jnll.campaigns.planner import Result
from jnll.campaigns.queues import Queue
from jnll.campaigns.runner import Runner
from jnll.campaigns.solver_runs import SolverRuns, Waiters
from jnll.campaigns.study_file import Study
from jnll.campaigns.versions import alike_versions, set_aside
from jnll.errors import InputError, warn
from jnll.io.files import beside
from jnll.io.run_log import RunLog, locked, wait_for_lock
from jnll.io.run_table import FAILURE, FOLDER, Row, RunTable
from jnll.io.text_out import printable
from jnll.numerics.loops import SECONDS_BETWEEN_LOOKS


def carried_out(study: Study, say: Callable[[str], None], keep_runs: bool = False) -> Result:
    """It resumes from the table and the runs' folders. Each run is told to `say`, and to the log file, as it ends."""

    def tell(text: str) -> None:
        say(text)
        with suppress(OSError), study.beside(".log").open("a", encoding="utf-8") as file:
            print(time.strftime("%Y-%m-%d %H:%M:%S"), printable(text), file=file)

    with _opened(study, keep_runs, tell) as (log, runs):
        told = len(log.table.rows)

        def show(table: RunTable) -> None:
            nonlocal told
            for done, row in enumerate(table.rows[told:], told + 1):
                name = run_name(row.get(FOLDER, "")).capitalize()
                tell(f"{name}: {_in_words(row, table, study)} ({study.planner.progress(table.rows[:done])})")
            told = len(table.rows)
            _require_no_stop(study)

        progress = study.planner.progress(log.table.rows, " runs")
        tell(f"{'Resuming' if told else 'Starting'} {study.path.name}, with {progress}.")
        Runner(study.planner, runs, log, Waiters(), study.at_once, show).run()
        tell("The runs are done.")
        return study.planner.outcome(log.table, progress=True, origin=study.table_file.name)


def checked(study: Study, keep_runs: bool = False, say: Callable[[str], None] = print) -> tuple[Row, Path]:
    """One run, and its folder. If it succeeds, the campaign will take it up, and so it is not lost."""
    with _opened(study, keep_runs, say) as (log, runs):
        pending = [job.row for job in runs.unfinished()]
        designs = study.planner.next_runs(log.table, pending, 1, is_check=True)
        if not designs:
            raise InputError("Every design has been run.")
        future = Waiters().submit(runs.job(designs[0], is_check=True).run)
        while not wait([future], SECONDS_BETWEEN_LOOKS).done:
            _require_no_stop(study)
        row = future.result()
        folder = study.runs_folder / row[FOLDER]
        if row.get(FAILURE):  # most likely by a mistake in the study, and so no sign of a bad design
            RunFolder(folder).discard()
        return row, folder


def stopped(study: Study, sets_aside: bool = False) -> str:
    """End any live campaign and the runs under way; or move all runs away. The result says what was done."""
    table = study.table_file
    if not sets_aside:
        beside(table, "stop").touch()  # unlike a signal, a file reaches a campaign on another login node
        wait_for_lock(table)
    with locked(table), closing(_launcher(study)) as launcher:
        beside(table, "stop").unlink(missing_ok=True)
        folders = [one for one in RunFolder.all_in(study.runs_folder) if one.has_begun() and not one.ending()]
        for folder in folders:
            launcher.stop(folder)
        if sets_aside:
            return f"The earlier runs are now in {set_aside(study)}."
        return f"Stopped {len(folders)} run{'s' * (len(folders) != 1)}. The next campaign starts any of them afresh."


def _require_no_stop(study: Study) -> None:
    if beside(study.table_file, "stop").exists():
        raise InputError("The campaign was ended by --stop. The same command resumes it.")


def _launcher(study: Study, say: Callable[[str], None] = print) -> Launcher:
    if isinstance(study.cluster, QueueOptions):
        return Queue(study.cluster, say)
    return Dask(study.cluster) if study.cluster else Local()


@contextmanager
def _opened(study: Study, keep_runs: bool, say: Callable[[str], None]) -> Iterator[tuple[RunLog, SolverRuns]]:
    """With a table that has all that the study now reads."""
    inputs = study.planner.inputs
    with RunLog.opened(study.table_file, inputs.empty_table()) as log:
        beside(study.table_file, "stop").unlink(missing_ok=True)  # of a --stop that was interrupted
        note = log.note()
        versions = alike_versions(study, log.table, note, keep_runs)
        revised = study.results.revised(log.table, study.runs_folder, inputs, note.get("readings", {}))
        if copy := log.replace(revised):
            warn(
                f"The study reads its outputs in another way, so the table was read afresh. The old one is {copy.name}."
            )
        log.write_note(versions=versions, readings=study.results.description())
        with closing(_launcher(study, say)) as launcher:
            runs = SolverRuns(study, log, launcher)
            try:
                yield log, runs
            finally:
                runs.stopped()


def _in_words(row: Row, table: RunTable, study: Study) -> str:
    """Its numbers. Curves and fields are only named, unless the aim speaks of numbers in them."""
    level = f"at {table.fidelity} {row[table.fidelity]}, " if table.fidelity and row.get(table.fidelity) else ""
    if row.get(FAILURE):
        return f"{level}failed. {row[FAILURE]}"
    known = {name: study.results.extractors[name] for name in study.planner.outputs if row.get(name)}
    figures = study.planner.figures(table, row)
    numbers = {name: float(row[name]) for name, one in known.items() if one.is_number} | figures
    others = [
        f"the {'field' if one.way == 'field' else 'curve'} {name}" for name, one in known.items() if not one.is_number
    ]
    return level + ", ".join(
        [*([] if figures else others), *(f"{name} = {value:.6g}" for name, value in numbers.items())]
    )
