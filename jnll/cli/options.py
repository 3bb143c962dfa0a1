"""Options that several commands share."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import click

import jnll
from jnll.errors import InputError

PATH = click.Path(path_type=Path)
FORM = ("delimiter", "decimal", "encoding", "header", "sheet")


def _together(*decorators: Callable) -> Callable:
    def apply(function: Callable) -> Callable:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def columns(flag: str, help: str, metavar: str = "COLUMNS") -> Callable:
    """An option that takes a list with commas. Given several times, its lists add up."""
    return click.option(
        flag, metavar=metavar, multiple=True, callback=lambda context, option, texts: ",".join(texts) or None, help=help
    )


def by_name(pairs: Iterable[tuple[str, Any]], flag: str) -> dict[str, Any]:
    """The values that a repeated flag gives. No name may have two."""
    found: dict[str, Any] = {}
    for name, value in pairs:
        if name in found:
            raise InputError(f"{flag} gives {name or 'a value without a name'} twice. Give it only once.")
        found[name] = value
    return found


def assignments(*names: str, metavar: str, help: str, parse: Callable[[str], Any] = str) -> Callable:
    """An option that is repeated as NAME=VALUE, and gives a dictionary of the parsed values."""

    def callback(context: click.Context, option: click.Parameter, texts: tuple[str, ...]) -> dict[str, Any]:
        try:
            pairs = [(name, parse(value)) for name, value in (text.split("=", 1) for text in texts)]
        except ValueError:
            raise click.BadParameter(f"write it as {metavar}") from None
        return by_name(pairs, names[0])

    return click.option(*names, metavar=metavar, multiple=True, callback=callback, help=help)


def count(default: int, things: str) -> Callable:
    """The option that says how many of these things a command should give."""
    return click.option("--count", type=int, default=default, show_default=True, help=f"The number of {things}.")


def output(help: str) -> Callable:
    """The option that says where a command writes its result."""
    return click.option("-o", "--output", type=PATH, help=help)


def bounds(help: str) -> Callable:
    """The option that gives the range of an input, or its labels."""
    return assignments("--bounds", metavar="NAME=LOW:HIGH", help=help, parse=_range_or_labels)


def _range_or_labels(text: str) -> Any:
    """From LOW:HIGH, LOW:HIGH:log or A,B,C. Labels come as a list, and numbers as a set."""
    from jnll.data.categories import as_typed

    if "," in text or ":" not in text:
        values = as_typed(tuple(label.strip() for label in text.split(",")))
        return list(values) if isinstance(values[0], str) else set(values)
    low, high = map(float, text.removesuffix(":log").split(":"))
    return (low, high, "log") if text.endswith(":log") else (low, high)


def costs(text: str) -> dict[Any, float]:
    """From LEVEL:COST,LEVEL:COST."""
    from jnll.data.categories import as_typed

    levels, each = zip(*(pair.strip().rsplit(":", 1) for pair in text.split(",")), strict=True)
    return dict(zip(as_typed(levels), map(float, each), strict=True))


table_form = _together(
    click.option("--delimiter", metavar="MARK", help="One character, or comma, semicolon, tab or space."),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    click.option("--encoding", metavar="NAME", help="Such as utf-8 or cp1251."),
    click.option("--header/--no-header", default=None, help="Whether a line names the columns."),
    click.option("--sheet", metavar="NAME", help="The sheet of an xlsx file."),
)
model_file = click.argument("model_file", metavar="MODEL", type=PATH)
points_table = _together(
    click.argument("table"),
    columns("--inputs", "The columns in the model's order, if their names differ."),
    table_form,
)
seed = click.option("--seed", type=click.IntRange(0, 2**31 - 1), default=0, help="The seed of all random choices.")
reliability = click.option(
    "--reliability",
    type=float,
    help="The chance with which a real run must meet the constraints: by default 0.95, and 0 for no margin.",
)
level = click.option(
    "--level",
    type=click.FloatRange(0, 1, min_open=True, max_open=True),
    default=0.9,
    show_default=True,
    help="Of the interval.",
)
fixed = assignments("--fix", "fixed", metavar="NAME=VALUE", help="Hold an input fixed.")
target = click.option(
    "--target", metavar="NAME", help="The output, if there are several; or an expression, as 'max(sag)'."
)
subject_to = click.option(
    "--subject-to",
    metavar="CONSTRAINT",
    multiple=True,
    help="Such as 'sag <= 20' or 'wall + span <= 50'. Repeat it for each.",
)
over = assignments(
    "--over",
    metavar="NAME=LOW:HIGH",
    help="A condition in whose worst case the design must hold: a range, or values as NAME=A,B,C.",
    parse=_range_or_labels,
)
aims = _together(
    click.option("--minimize", metavar="OUTPUT", multiple=True, help="An output to make low. Repeat it for each."),
    click.option("--maximize", metavar="OUTPUT", multiple=True, help="An output to make high. Repeat it for each."),
    subject_to,
    over,
)
failure = click.option(
    "--failure",
    metavar="CONDITION",
    multiple=True,
    callback=lambda context, option, texts: texts or None,
    help="What counts as failure, such as 'sag > 20'. Repeat it for each way to fail.",
)
uncertain = click.option(
    "--uncertain",
    "inputs",
    metavar="FILE",
    callback=lambda context, option, path: path and jnll.Uncertain.read(path),
    help="A TOML file with the inputs' distributions.",
)
measurement = _together(
    click.option(
        "--observed",
        metavar="[NAME=]VALUE",
        multiple=True,
        help="A measured output; a curve's file, as FILE or FILE:COLUMN; or a table with a row for each experiment.",
    ),
    click.option(
        "--noise",
        metavar="[NAME=]VALUE",
        multiple=True,
        help="Of a measured value; of each, as FILE:COLUMN; or a file of their covariance. By default it is inferred.",
    ),
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
csv_output = output("Write the CSV here, not to standard output.")
report = click.option("--report", type=PATH, help="Also write an HTML report here.")
curves_form = _together(
    columns("--curves", "Of a wide table: those whose names end in a place, as v_0.1."),
    click.option("--axis", metavar="COLUMN", help="Of a long table: the places of its curves, such as the time."),
    click.option("--run", metavar="COLUMN", help="Of a long table: the one that tells the runs apart."),
)
runs_table = _together(
    click.argument("table"),
    click.argument("outputs", required=False),
    columns("--inputs", "Names, patterns or positions from 1: 'a,b', 'x*' or 2-5."),
    columns("--target", "The output, or several."),
    curves_form,
    columns("--categories", "Inputs that are labels."),
    columns("--integers", "Inputs that are whole numbers."),
    columns("--noise", "The standard error of the output, or of each."),
    columns("--gradients", "Its derivatives by the inputs."),
    click.option("--no-gradients", is_flag=True, help="Ignore any gradients in the table."),
    click.option("--skip-failed", is_flag=True, help="Drop the rows that lack an input or the output."),
    click.option(
        "--gradient-scale",
        type=click.Choice(["raw", "normalised", "normalized", "unit"]),
        default="raw",
        help="The gradients are by the inputs as they stand, mapped onto [-1, 1], or mapped onto [0, 1].",
    ),
    columns("--log-inputs", "The gradients are by the logarithm of these inputs."),
    bounds("The range of an input, if not that of the rows, in any form that `design` takes. Repeat it for each."),
    table_form,
)
