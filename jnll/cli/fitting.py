"""The commands that make a model."""

import dataclasses
from pathlib import Path
from typing import Any

import click

import jnll
from jnll.cli import options
from jnll.cli.loading import categories_of
from jnll.cli.output import check_outputs, say, say_all, say_json
from jnll.errors import InputError

METHODS = {"joint-nll": "JointNLL", "new-nll": "NewNLL", "old-nll": "OldNLL", "active-subspace": "ActiveSubspace"}
SETTINGS = ("link", "active", "layers", "epochs", "learning_rate", "batch_size", "robust", "effort")
TABLE_FLAGS = (
    "inputs",
    "target",
    "outputs",
    "curves",
    "axis",
    "run",
    "categories",
    "integers",
    "noise",
    "skip_failed",
    "gradient_scale",
    "log_inputs",
    "bounds",
)


@click.command()
@options.runs_table
@options.output("Save the model here.")
@click.option(
    "--cheap",
    metavar="TABLE",
    multiple=True,
    help="Runs of a coarser simulation. Repeat it, from the cheapest level on.",
)
@click.option("--method", type=click.Choice(list(METHODS)), default="joint-nll", show_default=True)
@click.option("--link", type=click.Choice(["spline", "local", "polynomial", "network"]), help="The last regression.")
@click.option(
    "--robust/--no-robust", default=None, help="Discount outliers, as joint-nll does by default, or trust all."
)
@click.option("--effort", type=click.Choice(["quick", "normal", "thorough"]), help="How long joint-nll samples.")
@click.option("--active", type=int, help="Active coordinates, for old-nll and active-subspace.")
@click.option("--layers", type=int, help="For new-nll and old-nll.")
@click.option("--epochs", type=int, help="For new-nll and old-nll.")
@click.option("--learning-rate", type=float, help="For new-nll and old-nll.")
@click.option("--batch-size", type=int, help="Rows per step, for new-nll.")
@click.option("--checkpoint", type=options.PATH, help="Keep new-nll's or old-nll's state here, and resume from it.")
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

    check_outputs([output, report, checkpoint], table, given["outputs"], *given["cheap"])
    method = _method(given["method"], {name: given[name] for name in SETTINGS if given[name] is not None})
    samples, cheap = _runs_and_cheap_runs(table, given)
    settings = {"bounds": given["bounds"], "seed": given["seed"], "cheap": cheap}
    model = fit_and_measure(samples, method, given["folds"], checkpoint, **settings)
    return _shown(model, output, report, given["as_json"])


@click.command()
@options.model_file
@options.runs_table
@options.output("Save the new model here. It may be MODEL itself.")
@click.option(
    "--cheap", metavar="TABLE", multiple=True, help="More cheap runs: a table for each level, from the cheapest."
)
@options.seed
@options.report
@options.as_json
def update(model_file: Path, table: str, output: Path | None, report: Path | None, **given: Any) -> int:
    """Add the runs of a table to a model, without fitting it from scratch.

    TABLE may hold only the new runs, or the old ones too. Columns are matched by the model's names. If its gradients
    were read with --gradient-scale or --log-inputs, give those flags again.
    """
    from jnll.api.update import method_of
    from jnll.cli.cross_validation import fit_and_measure

    check_outputs([report], model_file)
    check_outputs([output, report], table, given["outputs"], *given["cheap"])
    model = jnll.load(model_file)
    samples, cheap = _runs_and_cheap_runs(table, _with_columns_of(model, given))
    model = jnll.update(model, samples, bounds=given["bounds"], cheap=cheap, seed=given["seed"])
    if not (model.predictor.knows_its_error or model.diagnostics.interrupted):  # the paper's methods need refits for it
        bounds = model.space.as_given(model.names)
        model = fit_and_measure(model.samples, method_of(model), None, None, bounds=bounds, seed=given["seed"])
    return _shown(model, output, report, given["as_json"])


@click.command()
@options.report
def demo(report: Path | None) -> None:
    """Fit an Ebola model's R0 from 20 runs, and test it. Needs no file."""
    from jnll.report.summary import in_words

    check_outputs([report])
    problem = jnll.problems.r0
    runs = problem.sample(20)
    say(f"Fitting the reproduction number R0 of an Ebola model, from {len(runs)} runs with gradients.")
    model = jnll.fit(runs, bounds=(problem.lower, problem.upper))
    unseen = problem.sample(2000, seed=1, design="uniform")
    error = jnll.metrics.relative_l2(unseen.y, model.predict(unseen.x))
    say_all(in_words(model) | {"Test": f"{100 * error:.3g} % error on {len(unseen)} unseen points"})
    if report:
        jnll.write_report(model, report)
        say(f"Wrote {report}")


def read_runs(table: str, given: dict[str, Any], quietly: bool) -> "jnll.Samples":
    """The table as the flags describe it. Notes go to standard error if standard output is for a program."""
    from jnll.data.ranges import Ranges

    settings, ranges = {name: given[name] for name in (*options.FORM, *TABLE_FLAGS)}, Ranges.of(given["bounds"])
    settings["bounds"] = {name: ends for name, ends in ranges.ends.items() if name not in ranges.labels}
    if ranges.labels:
        settings["categories"] = ",".join(filter(None, [given["categories"], *ranges.labels]))
    samples = jnll.read_table(table, gradients=False if given["no_gradients"] else given["gradients"], **settings)
    for note in samples.notes:
        say(note, error=quietly)
    return samples


def _runs_and_cheap_runs(table: str, given: dict[str, Any]) -> tuple["jnll.Samples", list["jnll.Samples"]]:
    """The table, and any that --cheap names, all as the flags describe them."""
    samples = read_runs(table, given, quietly=given["as_json"])
    return samples, [read_runs(path, given | {"outputs": None}, quietly=given["as_json"]) for path in given["cheap"]]


def _with_columns_of(model: "jnll.Model", given: dict[str, Any]) -> dict[str, Any]:
    """The flags, with the model's own columns for any that are not given."""
    categories = categories_of(model)
    ends = {name: (low, high) for name, low, high in zip(model.names, *model.bounds, strict=True)}
    is_by_range = given["gradient_scale"] != "raw"  # and a few new runs have no range to go by
    return given | {
        "inputs": given["inputs"] or list(model.names),
        "target": given["target"] or list(model.targets),
        "categories": given["categories"] or ",".join(categories) or None,
        "no_gradients": given["no_gradients"] or (model.samples.grad is None and not given["gradients"]),
        "bounds": {name: ends[name] for name in ends if is_by_range and name not in categories} | given["bounds"],
    }


def _shown(model: "jnll.Model", output: Path | None, report: Path | None, as_json: bool) -> int:
    """Save it and print its summary. The result is the exit code."""
    from jnll.report.summary import in_words, summary

    if model.diagnostics.interrupted:
        output, report = _unused(output), _unused(report)
    if output:
        jnll.save(model, output)
    facts = summary(model)
    if as_json:
        say_json(facts | {"model": output and str(output)})
    else:
        say_all(in_words(model) | {"Saved": str(output or "nothing; add -o model.jnll to keep the model")})
    if report:
        jnll.write_report(model, report)
    return 130 if facts["interrupted"] else 0


def _unused(path: Path | None) -> Path | None:
    """The path, or one beside it if that is taken: a fit that was cut short must not replace a whole one."""
    while path is not None and path.exists():
        path = path.with_stem(f"{path.stem}-interrupted")
    return path


def _method(name: str, settings: dict[str, Any]) -> Any:
    method = getattr(jnll, METHODS[name])
    if unknown := settings.keys() - {field.name for field in dataclasses.fields(method)}:
        raise InputError(f"--{unknown.pop().replace('_', '-')} does not apply to --method {name}.")
    return method(**settings)
