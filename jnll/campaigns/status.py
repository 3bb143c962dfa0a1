"""How far a study has come. It changes nothing and takes no lock, so it works while the campaign runs."""

import time
from collections.abc import Sequence
from dataclasses import replace

import fasteners
import numpy as np

from jnll.campaigns.cluster import QueueOptions
from jnll.campaigns.folders import RunFolder, run_name
from jnll.campaigns.inputs import Design
from jnll.campaigns.queues import Queue
from jnll.campaigns.solver_runs import row_for
from jnll.campaigns.study_file import Study
from jnll.campaigns.supervisor import LOCK, LOGS
from jnll.campaigns.versions import uncollected
from jnll.data.arrays import listing
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE, FOLDER, RunTable
from jnll.report.findings import run_in_words


def status(study: Study) -> dict[str, str]:
    """Labelled phrases. Runs that have ended count, even if no campaign has collected them yet."""
    planner = study.planner
    log = RunLog.viewed(study.table_file, planner.inputs.empty_table())
    table = study.results.revised(log.table, study.runs_folder, planner.inputs, log.note().get("readings", {}))
    states: dict[str, list[str]] = {"Running": [], "Queued": [], "To run again": []}
    queued = {}
    for folder in uncollected(study, table):
        if (ending := folder.ending()) and not ending.is_cut_short:
            table = table.with_row(study.results.row(folder, row_for(study, folder)))
        elif _is_running(folder):
            minutes = (time.time() - (folder.path / LOCK).stat().st_mtime) / 60
            states["Running"].append(f"{folder.name} for {minutes:.0f} min")
        elif (ticket := folder.ticket()) and not (ending or folder.has_started()):
            queued[ticket] = folder.name
        else:
            states["To run again"].append(folder.name)
    if queued and isinstance(study.cluster, QueueOptions):
        for ticket, job in Queue(study.cluster).states(queued).items():
            reason = f" ({job.reason})" if job.reason else ""
            states["To run again" if job.has_ended else "Queued"].append(f"{queued[ticket]} as job {ticket}{reason}")
    states["Failed"] = [run_name(row.get(FOLDER, "")) for row in table.rows if row.get(FAILURE)]

    lines = {"Done": planner.progress(table.rows, " runs").removesuffix(" done"), "Running": "0"}
    lines |= {"Earlier": f"{len(planner.earlier)} runs from other tables"} if planner.earlier else {}
    lines |= {label: f"{len(runs)}: {listing(runs)}" for label, runs in states.items() if runs}
    lines.setdefault("Failed", "0")
    lines |= {f"Reason {number}": f"{reason} ({count}×)" for number, (reason, count) in enumerate(table.reasons(), 1)}
    if (best := planner.best_recorded(table)) == []:
        lines["Best so far"] = "no run keeps the constraints yet"
    return lines | best_in_words(study, table, best or [], "Best so far")


def best_in_words(study: Study, table: RunTable, best: Sequence[Design], label: str) -> dict[str, str]:
    """One best run under this label, or each run of a front. Each is named by the table's row of the same inputs."""
    inputs = study.planner.inputs
    good = [row for row in study.planner.finest_runs(table).rows if not row.get(FAILURE)]
    points = replace(table, rows=tuple(good)).inputs(inputs.space)
    lines = {}
    for number, run in enumerate(best, 1):
        same = np.flatnonzero((points == inputs.point(run)).all(axis=1))
        name = run_name(good[same[0]].get(FOLDER, "")) if len(same) else "an earlier run"
        lines[f"Front {number}" if len(best) > 1 else label] = f"{name}: {run_in_words(run)}"
    return lines


def _is_running(folder: RunFolder) -> bool:
    """Its supervisor holds the lock."""
    if not (folder.path / LOGS[0]).exists():
        return False
    lock = fasteners.InterProcessLock(folder.path / LOCK)
    if is_free := lock.acquire(blocking=False):
        lock.release()
    return not is_free
