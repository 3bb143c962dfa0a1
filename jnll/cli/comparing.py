"""The command that compares methods."""

import importlib
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import click

import jnll
from jnll.cli import options
from jnll.cli.fitting import METHODS, read_runs
from jnll.cli.output import check_outputs, say
from jnll.errors import InputError
from jnll.io.files import write_atomically


@click.command()
@options.runs_table
@click.option(
    "--methods",
    default="joint-nll,new-nll,active-subspace",
    show_default=True,
    help=f"Of {', '.join(METHODS)}, or scikit-learn regressors by name, such as RidgeCV.",
)
@click.option("--rows", metavar="20,50", help="The numbers of training rows.")
@click.option("--seeds", type=click.IntRange(1), default=3, show_default=True, help="How many splits of each size.")
@click.option("--folder", type=options.PATH, help="Keep finished fits here, so that the same command resumes.")
@click.option("--jobs", type=click.IntRange(1), default=1, help="Processes to spread the fits over.")
@options.output("Also write the table here, as CSV.")
@options.report
@options.as_json
def compare(table: str, output: Path | None, report: Path | None, jobs: int, **given: Any) -> None:
    """Compare methods on the same splits of a table of runs.

    The error is the root mean square miss on the other rows, over their standard deviation.
    """
    check_outputs([output, report], table, given["outputs"])
    methods = {name: _method(name) for name in map(str.strip, given["methods"].split(","))}
    try:
        rows = given["rows"] and [int(size) for size in given["rows"].split(",")]
    except ValueError:
        raise InputError(f"--rows must be whole numbers such as 20,50, not {given['rows']!r}.") from None
    samples = read_runs(table, given, quietly=True)
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn")) if jobs > 1 else nullcontext() as pool:
        found = jnll.compare(samples, methods, rows or None, given["seeds"], folder=given["folder"], executor=pool)
    for line in (found.to_json() if given["as_json"] else str(found)).splitlines():
        say(line)
    if output:
        write_atomically(output, found.to_csv().encode())
    if report:
        jnll.write_report(found, report)


def _method(name: str) -> Any:
    if name in METHODS:
        return getattr(jnll, METHODS[name])()
    try:
        return dict(importlib.import_module("sklearn.utils").all_estimators("regressor"))[name]()
    except (ImportError, KeyError, TypeError):
        known = ", ".join(METHODS)
        raise InputError(f"{name!r} is none of {known}, nor a regressor of an installed scikit-learn.") from None
