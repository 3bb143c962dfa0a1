"""The commands that make a model."""

import dataclasses
from pathlib import Path
from typing import Any

import click

import jnll
from jnll.cli import options
from jnll.cli.output import check_outputs, say, say_all, say_json
from jnll.errors import InputError

METHODS = {"joint-nll": "JointNLL", "new-nll": "NewNLL", "old-nll": "OldNLL", "active-subspace": "ActiveSubspace"}
SETTINGS = ("link", "active", "layers", "epochs", "learning_rate", "batch_size")
DEMO_ROWS, DEMO_TEST_ROWS = 20, 2000


@click.command()
@click.argument("table")
@click.argument("outputs", required=False)
@click.option("-o", "--output", type=options.PATH, help="Save the model here.")
@click.option("--inputs", metavar="COLUMNS", help="Names, patterns or positions from 1: 'a,b', 'x*' or 2-5.")
@click.option("--target", metavar="COLUMN", help="The output.")
@click.option("--gradients", metavar="COLUMNS", help="Its derivatives by the inputs.")
@click.option("--no-gradients", is_flag=True, help="Ignore any gradients in the table.")
@click.option("--skip-failed", is_flag=True, help="Drop the rows that lack an input or the output.")
@click.option(
    "--gradient-scale",
    type=click.Choice(["raw", "normalised", "normalized", "unit"]),
    default="raw",
    help="The gradients are by the inputs as they stand, mapped onto [-1, 1], or mapped onto [0, 1].",
)
@click.option("--log-inputs", metavar="COLUMNS", help="The gradients are by the logarithm of these inputs.")
@click.option(
    "--bounds",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    callback=options.assignments(options.number_range),
    help="The range of an input, if not that of the rows. Repeat it for each.",
)
@options.table_form
@click.option("--method", type=click.Choice(list(METHODS)), default="joint-nll", show_default=True)
@click.option("--link", type=click.Choice(["spline", "local", "polynomial", "network"]), help="The last regression.")
@click.option("--active", type=int, help="Active coordinates, for old-nll and active-subspace.")
@click.option("--layers", type=int, help="For new-nll and old-nll.")
@click.option("--epochs", type=int, help="For new-nll and old-nll.")
@click.option("--learning-rate", type=float, help="For new-nll and old-nll.")
@click.option("--batch-size", type=int, help="Rows per step, for new-nll.")
@click.option("--checkpoint", type=options.PATH, help="Keep new-nll's state here, and resume from it.")
@click.option("--folds", type=int, help="Measure the error by this many refits.")
@options.seed
@options.report
@options.as_json
def fit(table: str, output: Path | None, report: Path | None, checkpoint: Path | None, **given: Any) -> int:
    """Fit a model to a table of runs.

    TABLE is a text, xlsx, Parquet, NumPy or .mat file, or - for standard input. The outputs may be in a second
    file. Columns and form are found from the file; where they are in doubt, the error names the flag to add.
    The model uses all rows, and the error is measured on rows left out.
    """
    from jnll.cli.cross_validation import fit_and_measure
    from jnll.report.summary import in_words, summary

    check_outputs([output, report, checkpoint], filter(None, [table, given["outputs"]]))
    method = _method(given["method"], {name: given[name] for name in SETTINGS if given[name] is not None})
    samples = jnll.read_table(
        table,
        given["inputs"],
        given["target"],
        False if given["no_gradients"] else given["gradients"],
        **{
            name: given[name]
            for name in (*options.FORM, "outputs", "skip_failed", "gradient_scale", "log_inputs", "bounds")
        },
    )
    for note in samples.notes:
        say(note, error=given["as_json"])
    model = fit_and_measure(samples, method, given["folds"], checkpoint, bounds=given["bounds"], seed=given["seed"])
    if output:
        jnll.save(model, output)
    facts = summary(model)
    if given["as_json"]:
        say_json(facts | {"model": output and str(output)})
    else:
        say_all(in_words(facts) | {"Saved": str(output or "nothing; add -o model.jnll to keep the model")})
    if report:
        jnll.write_report(model, report)
    return 130 if facts["interrupted"] else 0


@click.command()
@options.report
def demo(report: Path | None) -> None:
    """Fit an Ebola model's R0 from 20 runs, and test it. Needs no file."""
    from jnll.report.summary import in_words, summary

    check_outputs([report], [])
    problem = jnll.problems.r0
    say(f"Fitting the reproduction number R0 of an Ebola model, from {DEMO_ROWS} runs with gradients.")
    model = jnll.fit(problem.sample(DEMO_ROWS), bounds=(problem.lower, problem.upper))
    unseen = problem.sample(DEMO_TEST_ROWS, seed=1, design="uniform")
    error = jnll.metrics.relative_l2(unseen.y, model.predict(unseen.x))
    say_all(in_words(summary(model)) | {"Test": f"{100 * error:.3g} % error on {DEMO_TEST_ROWS} unseen points"})
    if report:
        jnll.write_report(model, report)
        say(f"Wrote {report}")


def _method(name: str, settings: dict[str, Any]) -> Any:
    method = getattr(jnll, METHODS[name])
    for setting in settings.keys() - {field.name for field in dataclasses.fields(method)}:
        raise InputError(f"--{setting.replace('_', '-')} does not apply to --method {name}.")
    return method(**settings)
