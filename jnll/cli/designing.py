"""The commands around a model: the first runs, calibration and export."""

import io
from pathlib import Path
from typing import Any

import click
import numpy as np

import jnll
from jnll.cli import options
from jnll.cli.loading import loaded
from jnll.cli.output import check_outputs, emit_designs, emit_table, say, say_all
from jnll.errors import InputError


@click.command()
@options.bounds("The range of an input, or its labels as NAME=A,B,C. Repeat it for each.")
@options.uncertain
@options.count(20, "runs")
@options.columns("--integers", "Inputs that are whole numbers.", "NAMES")
@options.columns("--log-inputs", "Inputs to spread evenly in their logarithm.", "NAMES")
@options.assignments(
    "--when",
    metavar="NAME=CONDITION",
    help="The designs to which an input applies, as in 'bore=kind == tube'. Repeat it for each.",
)
@click.option("--to-faces", is_flag=True, help="Put more runs near the bounds, where best designs often lie.")
@options.subject_to
@options.seed
@options.csv_output
def design(output: Path | None, bounds: dict[str, Any], inputs: "jnll.Uncertain | None", **settings: Any) -> None:
    """Choose the first runs, which fill the bounds or follow uncertain inputs, as CSV."""
    from jnll.data.arrays import input_indices

    check_outputs([output])
    if bool(bounds) == bool(inputs):
        raise click.UsageError("Give either --bounds or --uncertain.")
    names = list(inputs.names if inputs else bounds)
    x = jnll.design(inputs or bounds, **settings)
    emit_table(names, x, output, integers=input_indices(names, settings["integers"]))


@click.command()
@options.model_file
@options.measurement
@click.option("--prior", metavar="FILE", help="A TOML file with the distributions of some inputs.")
@click.option("--discrepancy/--no-discrepancy", default=True, help="Allow for a smooth gap from reality, or not.")
@options.count(4000, "draws")
@click.option("--plot", type=options.PATH, help="Also draw the pair plot and the fit here, as PNG, SVG or PDF.")
@options.fixed
@options.subject_to
@options.seed
@options.csv_output
def calibrate(
    model_file: Path,
    observed: tuple[str, ...],
    noise: tuple[str, ...],
    prior: str | None,
    plot: Path | None,
    output: Path | None,
    **settings: Any,
) -> None:
    """Draw the inputs that explain a measurement, as CSV, and print a summary."""
    from jnll.cli.measurements import files_in, noise_in, observed_in

    if not observed:
        raise click.UsageError("Missing option '--observed'.")
    check_outputs([output, plot], model_file, *files_in([*observed, *noise, prior or ""]))
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot must end in .png, .svg or .pdf, not {plot.name}.")
    model, stated = jnll.load(model_file), jnll.Uncertain.read(prior) if prior else None
    draws = jnll.calibrate(model, observed_in(observed, model), noise_in(noise, model), prior=stated, **settings)
    say_all(draws.summary(), error=output is None)
    emit_designs(model, np.asarray(draws), output)
    if plot:
        from jnll.io.files import write_atomically
        from jnll.report.calibration_plots import overview

        overview(model, draws).savefig(picture := io.BytesIO(), format=plot.suffix[1:].lower())
        write_atomically(plot, picture.getvalue())


@click.command()
@options.model_file
@options.output("Ending in .onnx, .c or .fmu. By default MODEL, as .onnx.")
@options.target
@click.option("--level", type=float, help="Add the interval at this level, such as 0.9.")
@click.option("--gap", type=float, metavar="PERCENT", help="Allow this gap, over an output's standard deviation.")
@click.option("--exact", is_flag=True, help="Write the model itself, from which the runs can be read back.")
def export(model_file: Path, output: Path | None, target: str | None, **settings: Any) -> None:
    """Write a portable copy, which holds no run, as ONNX, C or an FMU."""
    output = output or model_file.with_suffix(".onnx")
    check_outputs([output], model_file)
    gaps = jnll.export(loaded(model_file, target), output, **settings)
    say_all({f"Gap in {gap.target}": str(gap) for gap in gaps})
    say(f"Wrote {output}")
