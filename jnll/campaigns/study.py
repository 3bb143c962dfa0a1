"""Carrying out a study file, on this machine or on a cluster."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from jnll.campaigns.cluster import launcher_for
from jnll.campaigns.folders import FOLDER, RunFolder
from jnll.campaigns.planner import Outcome, Settled
from jnll.campaigns.runner import Runner
from jnll.campaigns.solver_runs import SolverRuns, Waiters
from jnll.campaigns.study_file import Study
from jnll.campaigns.supervisor import JOB
from jnll.campaigns.versions import alike_versions, set_aside
from jnll.errors import InputError, warn
from jnll.io.run_log import RunLog, locked
from jnll.io.run_table import FAILURE, Row, RunTable
from jnll.io.text_out import printable


def carried_out(study: Study, say: Callable[[str], None], keep_runs: bool = False) -> Outcome | Settled:
    """It resumes from the table and the runs' folders. Each run is told to `say`, and to the log file, as it ends."""
    with _opened(study, keep_runs) as (log, runs):
        told = len(log.table.rows)

        def tell(text: str) -> None:
            say(text)
            with suppress(OSError), study.beside(".log").open("a", encoding="utf-8") as file:
                print(time.strftime("%Y-%m-%d %H:%M:%S"), printable(text), file=file)

        def show(table: RunTable) -> None:
            nonlocal told
            for number, row in enumerate(table.rows[told:], told + 1):
                tell(f"Run {number} of {study.planner.budget}, in {row.get(FOLDER)}: {_in_words(row, study)}")
            told = len(table.rows)

        tell(
            f"{'Resuming' if told else 'Starting'} {study.path.name}, with {told} of {study.planner.budget} runs done."
        )
        Runner(study.planner, runs, log, Waiters(), study.at_once, show).run()
        tell("The runs are done.")
        return study.planner.outcome(log.table, progress=True, origin=study.beside(".csv").name)


def checked(study: Study, keep_runs: bool = False) -> tuple[Row, Path]:
    """One run, and its folder. If it succeeds, the campaign will take it up, and so it is not lost."""
    with _opened(study, keep_runs) as (log, runs):
        pending = [job.row for job in runs.unfinished()]
        designs = study.planner.next_runs(log.table, pending, 1, may_fit=False)
        if not designs:
            raise InputError("Every design has been run.")
        row = Waiters().submit(runs.job(designs[0], is_check=True).run).result()
        folder = study.beside("-runs") / row[FOLDER]
        if row.get(FAILURE):  # most likely by a mistake in the study, and so no sign of a bad design
            (folder / JOB).rename(folder / f"checked-{JOB}")
        return row, folder


def stopped(study: Study, sets_aside: bool = False) -> str:
    """End the runs that are under way, and perhaps move all runs away. The result says what was done."""
    with locked(study.beside(".csv")), closing(launcher_for(study.cluster)) as launcher:
        folders = [one for one in RunFolder.all_in(study.beside("-runs")) if one.has_begun() and not one.ending()]
        for folder in folders:
            launcher.stop(folder)
        if sets_aside:
            return f"The earlier runs are now in {set_aside(study)}."
        return f"Stopped {len(folders)} run{'s' * (len(folders) != 1)}. The next campaign starts any of them afresh."


@contextmanager
def _opened(study: Study, keep_runs: bool) -> Iterator[tuple[RunLog, SolverRuns]]:
    """With a table that has all that the study now reads."""
    inputs = study.planner.inputs
    with RunLog.opened(study.beside(".csv"), inputs.empty_table()) as log:
        note = log.note()
        versions = alike_versions(study, log.table, note, keep_runs)
        revised = study.results.revised(log.table, study.beside("-runs"), inputs, note.get("readings", {}))
        if copy := log.replace(revised):
            warn(
                f"The study reads its outputs in another way, so the table was read afresh. The old one is {copy.name}."
            )
        log.write_note(versions=versions, readings=study.results.description())
        with closing(launcher_for(study.cluster)) as launcher:
            yield log, SolverRuns(study, log, launcher)


def _in_words(row: Row, study: Study) -> str:
    if row.get(FAILURE):
        return f"failed. {row[FAILURE]}"
    known, curves = [name for name in study.planner.outputs if row.get(name)], study.planner.curves
    return ", ".join(f"the curve {name}" if name in curves else f"{name} = {float(row[name]):.6g}" for name in known)
