"""The command that runs a solver."""

from contextlib import chdir, suppress
from functools import partial
from pathlib import Path

import click

import jnll
from jnll.cli import options
from jnll.cli.jax_setup import keep_jax_from_solvers
from jnll.cli.output import check_outputs, emit_designs, say, say_all


@click.command()
@click.argument("study_file", metavar="STUDY", type=options.PATH)
@click.option("--check", is_flag=True, help="Do one run, and show what was read from it.")
@click.option("--status", is_flag=True, help="Show what is done, running and failed, and the best run so far.")
@click.option("--stop", is_flag=True, help="End the campaign, if it is live, and the runs that are under way.")
@click.option("--keep-runs", is_flag=True, help="The template, command or files have changed, but not their results.")
@click.option("--set-aside", is_flag=True, help="Move the earlier runs into a folder of their own, and start afresh.")
def campaign(study_file: Path, check: bool, status: bool, stop: bool, keep_runs: bool, set_aside: bool) -> int:
    """Run a solver as a study file describes, until its budget is spent.

    The table, the model, the report, the log and the runs' folders go beside STUDY, under its name.
    After an interruption the same command resumes, and collects the runs that ended meanwhile.
    """
    if (keep_runs and set_aside) or ((status or stop) and sum((check, status, stop, keep_runs, set_aside)) > 1):
        raise click.UsageError("--status and --stop each go alone, and --keep-runs excludes --set-aside.")
    keep_jax_from_solvers()
    study_file = study_file.absolute()
    with suppress(OSError):  # of which reading the study will tell
        click.get_current_context().with_resource(chdir(study_file.resolve().parent))  # where its texts find files
    from jnll.campaigns.planner import Calibrated, Settled
    from jnll.campaigns.sections import as_many
    from jnll.campaigns.status import best_in_words
    from jnll.campaigns.status import status as status_of
    from jnll.campaigns.study import carried_out, checked, stopped
    from jnll.campaigns.study_file import Study
    from jnll.io.curve_cells import in_brief
    from jnll.io.run_log import RunLog
    from jnll.report.findings import confirmation_in_words, gain_in_words, risk_in_words
    from jnll.report.summary import in_words

    study, tell = Study.read(study_file), partial(say, error=True)
    if status:
        say_all(status_of(study))
        return 0
    if stop or set_aside:
        say(stopped(study, set_aside), error=set_aside)
    if stop:
        return 0
    table, model_file, page = (study.beside(ending) for ending in (".csv", ".jnll", ".html"))
    check_outputs([model_file, page], study_file)
    if check:
        row, folder = checked(study, keep_runs, tell)
        say_all({name: in_brief(cell) for name, cell in row.items()} | {"folder": str(folder)})
        return 1 if row.get("failure") else 0

    try:
        outcome = carried_out(study, tell, keep_runs)
    except KeyboardInterrupt:
        tell("Runs that are under way go on. The same command collects them, and --stop ends them.")
        raise
    jnll.save(outcome.model, model_file)
    planner, lines = study.planner, in_words(outcome.model)
    if isinstance(outcome, Settled):
        jnll.write_report(outcome.model, page, inputs=planner.inputs.uncertain, failure=planner.failure)
        lines |= risk_in_words(outcome.risk, outcome.model.names)
    elif isinstance(outcome, Calibrated):
        jnll.write_report(outcome.model, page)
        emit_designs(outcome.model, outcome.draws[:], draws_file := study.beside("-draws.csv"))
        lines |= outcome.draws.summary() | {"Draws": str(draws_file)}
    else:
        aim = {"minimize": planner.minimize, "maximize": planner.maximize, "subject_to": planner.subject_to}
        jnll.write_report(outcome.model, page, start=planner.starting_design(), over=planner.over, **aim)  # type: ignore[arg-type]
        runs = RunLog.viewed(table, planner.inputs.empty_table()).table
        lines |= best_in_words(study, runs, as_many(outcome.best or []), "Best run")
        lines |= {"Confirmed": confirmation_in_words(bool(planner.over))} if outcome.best else {}
        lines |= gain_in_words(outcome.gains)
    say_all(lines | {"Table": str(table), "Saved": str(model_file), "Report": str(page)})
    return 0
