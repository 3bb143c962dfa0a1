"""How far a study has come. It changes nothing and takes no lock, so it works while the campaign runs."""

import time

import fasteners

from jnll.campaigns.folders import FOLDER, RunFolder
from jnll.campaigns.solver_runs import row_for
from jnll.campaigns.study_file import Study
from jnll.campaigns.supervisor import LOCK, LOGS
from jnll.campaigns.versions import uncollected
from jnll.data.arrays import listing
from jnll.io.run_log import RunLog
from jnll.io.run_table import FAILURE
from jnll.report.findings import run_in_words


def status(study: Study) -> dict[str, str]:
    """Labelled phrases. Runs that have ended count, even if no campaign has collected them yet."""
    planner = study.planner
    log = RunLog.viewed(study.beside(".csv"), planner.inputs.empty_table())
    table = study.results.revised(log.table, study.beside("-runs"), planner.inputs, log.note().get("readings", {}))
    states: dict[str, list[str]] = {"Running": [], "Queued": [], "To run again": []}
    for folder in uncollected(study, table):
        if (ending := folder.ending()) and not ending.is_cut_short:
            table = table.with_row(study.results.row(folder, row_for(study, folder)))
        elif _is_running(folder):
            states["Running"].append(f"{folder.path.name} for {_minutes(folder):.0f} min")
        elif folder.ticket() and not (ending or folder.has_started()):
            states["Queued"].append(f"{folder.path.name} as job {folder.ticket()}")
        else:
            states["To run again"].append(folder.path.name)

    failures = [row for row in table.rows if row.get(FAILURE)]
    lines = {"Done": f"{len(table.rows)} of {planner.budget} runs", "Running": "0"}
    lines |= {"Earlier": f"{len(planner.earlier)} runs from other tables"} if planner.earlier else {}
    lines |= {label: f"{len(runs)}: {listing(runs)}" for label, runs in states.items() if runs}
    lines["Failed"] = str(len(failures)) + f": {listing([row.get(FOLDER, '?') for row in failures])}" * bool(failures)
    lines |= {f"Reason {number}": f"{reason} ({count}×)" for number, (reason, count) in enumerate(table.reasons(), 1)}
    best = planner.best_recorded(table)
    if best is not None and len(best) > 1:
        return lines | {f"Front {number}": run_in_words(run) for number, run in enumerate(best, 1)}
    return (
        lines
        if best is None
        else lines | {"Best so far": run_in_words(best[0]) if best else "no run keeps the constraints yet"}
    )


def _is_running(folder: RunFolder) -> bool:
    """Its supervisor holds the lock."""
    if not (folder.path / LOGS[0]).exists():
        return False
    lock = fasteners.InterProcessLock(folder.path / LOCK)
    if is_free := lock.acquire(blocking=False):
        lock.release()
    return not is_free


def _minutes(folder: RunFolder) -> float:
    return (time.time() - (folder.path / LOCK).stat().st_mtime) / 60
