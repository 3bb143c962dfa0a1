"""The commands that ask something of a saved model."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import jnll
from jnll.cli import options
from jnll.cli.output import check_outputs, emit_table, say, say_all, say_json
from jnll.errors import InputError

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)


@click.command()
@options.model_file
@options.points_table
@options.level
@options.csv_output
def predict(model_file: Path, table: str, level: float, output: Path | None, **form: Any) -> None:
    """Predict each row of a table, as CSV.

    Columns are matched by name, and the others ignored. The result has the inputs, then `prediction`, then
    the interval as `lower` and `upper`.
    """
    from jnll.answers.propagation import strays_reported

    check_outputs([output], [model_file, table])
    model = jnll.load(model_file)
    x = _points(table, model, form)
    with strays_reported(model, x):
        results = {"prediction": model.predict(x)}
        try:
            results["lower"], results["upper"] = model.predict_interval(x, level)
        except InputError as error:
            say(str(error), error=True)
    emit_table(model.names, x, output, **results)


@click.command()
@options.model_file
@click.option("-o", "--output", type=options.PATH, help="The page. By default MODEL, ending in .html.")
def report(model_file: Path, output: Path | None) -> None:
    """Write a self-contained HTML page about a model."""
    model = jnll.load(model_file)
    output = output or model_file.with_suffix(".html")
    check_outputs([output], [model_file])
    jnll.write_report(model, output)
    say(f"Wrote {output}")


@click.command()
@options.model_file
@click.option("--value", type=float, required=True, help="The wanted output.")
@click.option("--count", type=int, default=10, show_default=True, help="The number of designs.")
@options.fixed
@options.seed
@options.csv_output
def sample(model_file: Path, value: float, count: int, fixed: dict, seed: int, output: Path | None) -> None:
    """Find different designs that give a wanted output, as CSV."""
    check_outputs([output], [model_file])
    model = jnll.load(model_file)
    emit_table(model.names, jnll.sample_level_set(model, value, count, seed, fixed=fixed), output)


@click.command()
@options.model_file
@click.option("--count", type=int, default=5, show_default=True, help="The number of runs.")
@options.fixed
@options.seed
@options.csv_output
def suggest(model_file: Path, count: int, fixed: dict, seed: int, output: Path | None) -> None:
    """Choose the next runs, to cut the error most, as CSV."""
    check_outputs([output], [model_file])
    model = jnll.load(model_file)
    emit_table(model.names, jnll.suggest(model, count, seed, fixed=fixed), output)


def _optimum_command(name: str, extreme: str) -> click.Command:
    @click.command(name, help=f"Find the inputs with the {extreme} output within the bounds, as CSV.")
    @options.model_file
    @options.fixed
    @options.level
    @options.seed
    @options.csv_output
    def command(model_file: Path, output: Path | None, **settings: Any) -> None:
        check_outputs([output], [model_file])
        model = jnll.load(model_file)
        x, value, interval = getattr(jnll, name)(model, **settings)
        results = zip(("prediction", "lower", "upper"), (value, *(interval or ())), strict=False)
        emit_table(model.names, x[None], output, **{label: np.array([number]) for label, number in results})

    return command


@click.command()
@options.model_file
@options.as_json
def importance(model_file: Path, as_json: bool) -> None:
    """Rank the inputs by their total Sobol shares."""
    model = jnll.load(model_file)
    ranked = dict(sorted(zip(model.names, jnll.importance(model).tolist(), strict=True), key=lambda pair: -pair[1]))
    if as_json:
        say_json(ranked)
    else:
        say_all({name: f"{100 * share:5.1f} %" for name, share in ranked.items()})


@click.command()
@options.model_file
@options.points_table
@click.option("--threshold", type=float, help="Also give the chance that the output passes this.")
@options.as_json
def distribution(model_file: Path, table: str, threshold: float | None, as_json: bool, **form: Any) -> None:
    """Describe the output for a table of input samples."""
    model = jnll.load(model_file)
    found = jnll.output_distribution(model, _points(table, model, form))
    facts = {"mean": found.mean, "std": found.std} | {f"q{100 * q:02.0f}": float(found.quantile(q)) for q in QUANTILES}
    if threshold is not None:
        facts["chance_above"] = found.chance_above(threshold)
    if as_json:
        say_json(facts)
    else:
        say_all({name: f"{number:.6g}" for name, number in facts.items()})


def _points(table: str, model: "jnll.Model", form: dict[str, Any]) -> np.ndarray:
    from jnll.io.tables.reading import read_points

    x, notes = read_points(table, model.names, model.bounds, **form)
    say(" ".join(notes), error=True)
    return x


minimize, maximize = _optimum_command("minimize", "lowest"), _optimum_command("maximize", "highest")
COMMANDS = (predict, report, sample, suggest, minimize, maximize, importance, distribution)
