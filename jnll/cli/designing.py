"""The commands around a model: the first runs, calibration and export."""

import io
from pathlib import Path
from typing import Any

import click

import jnll
from jnll.cli import options
from jnll.cli.output import check_outputs, emit_table, say
from jnll.errors import InputError


@click.command()
@click.option(
    "--bounds",
    metavar="NAME=LOW:HIGH",
    multiple=True,
    callback=options.assignments(options.range_or_labels),
    help="The range of an input, or its labels as NAME=A,B,C. Repeat it for each.",
)
@options.uncertain
@click.option("--count", type=int, default=20, show_default=True, help="The number of runs.")
@click.option("--integers", metavar="NAMES", help="Inputs that are whole numbers.")
@click.option("--log-inputs", metavar="NAMES", help="Inputs to spread evenly in their logarithm.")
@click.option(
    "--when",
    metavar="NAME=CONDITION",
    multiple=True,
    callback=options.assignments(str),
    help="The designs to which an input applies, as in 'bore=kind == tube'. Repeat it for each.",
)
@options.subject_to
@options.seed
@options.csv_output
def design(output: Path | None, bounds: dict[str, Any], inputs: "jnll.Uncertain | None", **settings: Any) -> None:
    """Choose the first runs, which fill the bounds or follow uncertain inputs, as CSV."""
    from jnll.data.arrays import input_indices

    check_outputs([output], [])
    if bool(bounds) == bool(inputs):
        raise click.UsageError("Give either --bounds or --uncertain.")
    names = list(inputs.names if inputs else bounds)
    x = jnll.design(inputs or bounds, **settings)
    emit_table(names, x, output, integers=input_indices(names, settings["integers"]))


@click.command()
@options.model_file
@click.option(
    "--observed",
    metavar="[NAME=]VALUE",
    multiple=True,
    required=True,
    help="A measured output, or a table of one row. Repeat it for each.",
)
@click.option(
    "--noise", metavar="[NAME=]VALUE", multiple=True, required=True, help="Its standard deviation, in the same forms."
)
@click.option("--count", type=int, default=4000, show_default=True, help="The number of draws.")
@click.option("--plot", type=options.PATH, help="Also draw the pair plot here, as PNG, SVG or PDF.")
@options.fixed
@options.seed
@options.csv_output
def calibrate(
    model_file: Path,
    observed: tuple[str, ...],
    noise: tuple[str, ...],
    plot: Path | None,
    output: Path | None,
    **settings: Any,
) -> None:
    """Draw the inputs that explain a measurement, as CSV."""
    check_outputs([output, plot], [model_file, *(text for text in (*observed, *noise) if _is_file(text))])
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"--plot must end in .png, .svg or .pdf, not {plot.name}.")
    model = jnll.load(model_file)
    draws = jnll.calibrate(
        model, _by_output(observed, "--observed", model), _by_output(noise, "--noise", model), **settings
    )
    emit_table(model.names, draws, output, integers=model.space.integers)
    if plot:
        from matplotlib.figure import Figure

        from jnll.io.files import write_atomically

        figure, picture = Figure(figsize=(8, 8), layout="constrained"), io.BytesIO()
        jnll.plots.pairs(model, draws, ax=figure.add_subplot())
        figure.savefig(picture, format=plot.suffix[1:].lower())
        write_atomically(plot, picture.getvalue())


@click.command()
@options.model_file
@click.option("-o", "--output", type=options.PATH, help="The file. By default MODEL, ending in .onnx.")
def export(model_file: Path, output: Path | None) -> None:
    """Write the prediction as an ONNX file, which runs without jnll."""
    output = output or model_file.with_suffix(".onnx")
    check_outputs([output], [model_file])
    jnll.export(jnll.load(model_file), output)
    say(f"Wrote {output}")


def _by_output(texts: tuple[str, ...], flag: str, model: "jnll.Model") -> Any:
    """One number, or numbers by name. A bare number beside named ones stands for all other outputs."""
    from jnll.data.arrays import find_columns
    from jnll.io.tables.reading import load_table

    named: dict[str, float] = {}
    for text in texts:
        name, _, number = text.rpartition("=")
        if _is_number(number):
            named[name and model.targets[find_columns([name], model.targets)[0]]] = float(number)
        elif _is_file(text) and len((table := load_table(text)).values) == 1 and table.names:
            named |= {
                name: value for name, value in zip(table.labels, table.values[0], strict=True) if name in model.targets
            }
        else:
            raise InputError(f"{flag} takes VALUE, NAME=VALUE or a table with a header and one row, not {text!r}.")
    if "" not in named:
        return named
    rest = named.pop("")
    if named and flag == "--observed":
        raise InputError("--observed needs a name with each value, if there are several.")
    return dict.fromkeys(model.targets, rest) | named if named else rest


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def _is_file(text: str) -> bool:
    return not _is_number(text.rpartition("=")[2]) and Path(text).is_file()


COMMANDS = (design, calibrate, export)
