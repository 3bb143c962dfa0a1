"""Which runs a study has, and that they all come from one version of its template, command and files."""

import math
from itertools import count
from pathlib import Path

from jnll.campaigns.folders import RunFolder
from jnll.campaigns.solver import DATA, SCRIPT, Version
from jnll.campaigns.study_file import Study
from jnll.campaigns.supervisor import ENDED, STARTED
from jnll.data.arrays import listing
from jnll.errors import InputError
from jnll.io.files import beside
from jnll.io.run_table import FOLDER, RunTable


def uncollected(study: Study, table: RunTable) -> list[RunFolder]:
    """The runs that the table lacks. A check of another version was only a trial, and does not count."""
    known = {row.get(FOLDER) for row in table.rows}
    folders = [folder for folder in RunFolder.all_in(study.runs_folder) if folder.path.name not in known]
    folders = [folder for folder in folders if not _is_outdated_check(study, folder)]
    for folder in folders:
        if set(folder.job["design"]) not in (set(table.names), set(table.settings)):
            raise InputError(f"{folder.path} is a run with other inputs. Add --set-aside to start afresh.")
    return folders


def alike_versions(study: Study, table: RunTable, note: dict, keep_runs: bool) -> list[Version]:
    """The present version, and those that the user has declared to give the same results. Any other is refused."""
    solver, known, waiting = study.solver, {row.get(FOLDER) for row in table.rows}, uncollected(study, table)
    folders = []
    for folder in RunFolder.all_in(study.runs_folder):
        if folder.path.name in known or (folder in waiting and folder.has_begun()):
            folders.append(folder)
        elif folder not in waiting and folder.ending():  # or after the next run, a changed data file would not show
            folder.discard()
    versions = note.get("versions", []) if table.rows or folders else []
    versions = versions or [folder.job["version"] for folder in folders[-1:] if "version" in folder.job]

    differences = [solver.changes_from(one, _idle_since(study)) for one in versions]
    if folders and not versions:
        differences = [solver.changes_since(folders[-1])]
    if (changes := min(differences, key=len, default=[])) and not keep_runs:
        raise InputError(
            f"Since the earlier runs, {listing(changes)} changed, so new runs may be of another model. If the results "
            "stay the same, add --keep-runs. If not, add --set-aside, which moves the earlier runs and starts afresh."
        )
    # Each earlier version takes on the files that it did not watch, so that it cannot excuse a later change to them.
    now = solver.version()
    named = {name: digest for name, digest in now.items() if name.startswith((SCRIPT, DATA))}
    return [named | one for one, other in zip(versions, differences, strict=False) if other] + [now]


def _is_outdated_check(study: Study, folder: RunFolder) -> bool:
    is_check = folder.job.get("is_check", False)
    return is_check and bool(study.solver.changes_from(folder.job["version"], _idle_since(study)))


def _idle_since(study: Study) -> float:
    """When the last run ended, as the file system tells the time. It is infinite while any run is under way."""
    runs, table = study.runs_folder, study.table_file
    if any(runs.glob(f"run-*/{STARTED}")):
        return math.inf
    endings = list(runs.glob(f"run-*/{ENDED}")) or [table]  # the folders may have been deleted
    return max((path.stat().st_mtime for path in endings if path.exists()), default=0)


def set_aside(study: Study) -> Path:
    """Move all that the study has made into a new folder, which is the result."""
    aside = next(path for n in count(1) if not (path := study.beside(f"-set-aside-{n}")).exists())
    aside.mkdir()
    made = [
        study.beside(ending)
        for ending in ("-runs", "-curves", ".csv", ".unsaved.csv", "-draws.csv", ".jnll", ".html", ".log")
    ]
    for path in (*made, beside(study.table_file, "json")):
        if path.exists():
            path.rename(aside / path.name)
    return aside
