"""Runs of a solver's command, each in a folder of its own."""

import re
import shutil
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future
from functools import partial
from itertools import count

from jnll.campaigns.folders import RunFolder
from jnll.campaigns.function_runs import Job
from jnll.campaigns.inputs import Design, failed
from jnll.campaigns.launchers import Launcher, Local
from jnll.campaigns.study_file import Study
from jnll.campaigns.supervisor import KILLED
from jnll.campaigns.versions import uncollected
from jnll.data.arrays import listing
from jnll.errors import InputError
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE, FOLDER, Row

TRIES = 3  # at a run that is cut short from outside


class SolverRuns:
    outlast_the_campaign = True

    def __init__(self, study: Study, log: RunLog, launcher: Launcher) -> None:
        self._study = study
        self._log = log
        self._launcher = launcher
        self._version = study.solver.version()
        self._has_stopped = False

    def job(self, design: Design, is_check: bool = False) -> Job:
        runs = self._study.runs_folder
        taken = [row.get(FOLDER, "") for row in self._log.table.rows] + [path.name for path in runs.glob("*run-*")]
        # While a run is set up again, only its draft or its earlier try may be there.
        number = 1 + max((int(found[1]) for name in taken if (found := re.match(r"\.?run-(\d+)", name))), default=0)
        self._require_same_version()
        return self._job(self._study.solver.prepare(runs / f"run-{number:04d}", design, is_check))

    def unfinished(self) -> list[Job]:
        """Those that never began are set up afresh, since the study may have changed."""
        folders = uncollected(self._study, self._log.table)
        return [self._job(folder if folder.has_begun() else self._prepared_again(folder)) for folder in folders]

    def stopped(self) -> None:
        self._has_stopped = True

    def _job(self, folder: RunFolder) -> Job:
        row = row_for(self._study, folder)
        return Job(row, partial(self._run, folder, row))

    def _run(self, folder: RunFolder, inputs: Row) -> Row:
        """Or wait for the run that is going on there, or only read one that has ended."""
        for tries_left in reversed(range(TRIES)):
            ending = folder.ending()
            may_know_more = ending is None or (ending.failure and folder.ticket())
            verdict = self._launcher.run(folder) if may_know_more else None
            if self._has_stopped:
                raise CancelledError
            if folder.has_started():
                Local().run(folder)  # its supervisor has died, and another clears up
            ending = folder.ending()
            if verdict and (ending is None or ending.failure):
                return failed(inputs, verdict)
            if ending and not ending.is_cut_short:
                row = self._study.results.row(folder, inputs)
                if not (ending.disk_was_full and (row.get(FAILURE) or not self._study.results.end_their_lines(folder))):
                    return row
            if tries_left:
                folder = self._prepared_again(folder)
        if not folder.has_begun():
            raise InputError(f"In {TRIES} tries, {folder.name} did not start. No run is lost. Resume later.")
        return failed(inputs, KILLED)

    def _prepared_again(self, folder: RunFolder) -> RunFolder:
        """What an earlier try left is kept beside it, so that none of its files pass for the new one's."""
        path, design = folder.path, folder.job["design"]
        self._require_same_version()
        draft = path.with_name(f".{path.name}")
        shutil.rmtree(draft, ignore_errors=True)
        self._study.solver.prepare(draft, design, folder.job.get("is_check", False))
        if folder.has_begun():
            path.rename(next(kept for n in count(1) if not (kept := path.with_name(f"{path.name}.try-{n}")).exists()))
        else:
            shutil.rmtree(path)
        return RunFolder(draft.rename(path))

    def _require_same_version(self) -> None:
        if changes := self._study.solver.changes_from(self._version):
            raise InputError(f"While the campaign ran, {listing(changes)} changed. No run is lost. Start it again.")


def row_for(study: Study, folder: RunFolder) -> Row:
    """All that is known before the run."""
    return {**study.planner.inputs.row(folder.job["design"]), FOLDER: folder.path.name}


class Waiters(Executor):
    """A thread for each run. They only wait for supervisors, so the process may end without them."""

    def submit(self, function: Callable, /, *arguments: object, **settings: object) -> Future:
        future: Future = Future()

        def wait() -> None:
            try:
                future.set_result(function(*arguments, **settings))
            except Exception as error:
                future.set_exception(error)

        threading.Thread(target=wait, daemon=True).start()
        return future
