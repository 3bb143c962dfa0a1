"""Which runs a study has, and that they all come from one version of its template, command and files."""

from itertools import count
from pathlib import Path

from jnll.campaigns.folders import FOLDER, RunFolder
from jnll.campaigns.solver import Version, changes_between
from jnll.campaigns.study_file import Study
from jnll.data.arrays import listing
from jnll.errors import InputError
from jnll.io.files import beside
from jnll.io.run_table import RunTable


def uncollected(study: Study, table: RunTable) -> list[RunFolder]:
    """The runs that the table lacks. A check of another version was only a trial, and does not count."""
    known, version = {row.get(FOLDER) for row in table.rows}, study.solver.version()
    folders = [folder for folder in RunFolder.all_in(study.beside("-runs")) if folder.path.name not in known]
    folders = [folder for folder in folders if not folder.job.get("is_check") or folder.job["version"] == version]
    for folder in (folder for folder in folders if set(folder.job["design"]) != set(table.names)):
        raise InputError(f"{folder.path} is a run with other inputs. Add --set-aside to start afresh.")
    return folders


def alike_versions(study: Study, table: RunTable, note: dict, keep_runs: bool) -> list[Version]:
    """The present version, and those that the user has declared to give the same results. Any other is refused."""
    now, known = study.solver.version(), {row.get(FOLDER) for row in table.rows}
    folders = [folder for folder in RunFolder.all_in(study.beside("-runs")) if folder.path.name in known]
    folders += [folder for folder in uncollected(study, table) if folder.has_begun()]
    noted = note.get("versions", []) if table.rows or folders else []
    versions = [*noted, *(folder.job["version"] for folder in folders if "version" in folder.job)]
    others = [one for one in versions if one != now and not (now in noted and one in noted)]

    changes = [name for one in others[-1:] for name in changes_between(one, now)]
    if folders and not versions:
        changes = study.solver.changes_since(folders[-1])
    if changes and not keep_runs:
        raise InputError(
            f"Since the earlier runs, {listing(changes)} changed, so new runs may be of another model. If the results "
            "stay the same, add --keep-runs. If not, add --set-aside, which moves the earlier runs and starts afresh."
        )
    return list({repr(sorted(one.items())): one for one in [*versions, now]}.values())


def set_aside(study: Study) -> Path:
    """Move all that the study has made into a new folder, which is the result."""
    aside = next(path for n in count(1) if not (path := study.beside(f"-set-aside-{n}")).exists())
    aside.mkdir()
    made = [study.beside(ending) for ending in ("-runs", "-curves", ".csv", ".unsaved.csv", ".jnll", ".html", ".log")]
    for path in (*made, beside(study.beside(".csv"), "json")):
        if path.exists():
            path.rename(aside / path.name)
    return aside
