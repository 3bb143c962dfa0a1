"""The commands about uncertain inputs."""

from pathlib import Path
from typing import Any

import click
import numpy as np

import jnll
from jnll.cli import options
from jnll.cli.loading import loaded, points_in
from jnll.cli.output import check_outputs, say_all, say_json

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
KINDS = ("first", "total", "shapley")
MOST_PLACES = 8  # of a curve, at which the indices are printed
LEAST_PAIR = 0.01  # the share from which a pair is printed


@click.command()
@options.model_file
@options.points_table
@click.option("--threshold", type=float, help="Also give the chance that the output passes this.")
@options.target
@options.level
@options.seed
@options.as_json
def distribution(
    model_file: Path,
    table: str,
    target: str | None,
    threshold: float | None,
    level: float,
    seed: int,
    as_json: bool,
    **form: Any,
) -> None:
    """Describe the output for a table of input samples, or for a .toml file of uncertain inputs."""
    from jnll.numerics.digits import interval_in_figures
    from jnll.studies.uncertainty.propagation import most_plausible_share

    model = loaded(model_file, target)
    inputs = jnll.Uncertain.read(table) if table.lower().endswith(".toml") else points_in(table, model, form)
    found = jnll.output_distribution(model, inputs, level=level, seed=seed)
    facts = {"mean": found.mean, "std": found.std} | {f"q{100 * q:02.0f}": float(found.quantile(q)) for q in QUANTILES}
    if threshold is not None:
        facts["chance_above"] = found.chance_above(threshold)
    lines = {name: f"{number:.6g}" for name, number in facts.items()}
    if facts.get("chance_above") == 0:
        facts["chance_above_at_most"] = most_plausible_share(0, len(found.values))
        lines["chance_above"] = f"below {facts['chance_above_at_most']:.2g}"
    intervals = {"mean_interval": found.mean_interval, "std_interval": found.std_interval}
    if as_json:
        say_json(facts | intervals)
    else:
        say_all(lines | {name: interval_in_figures(*ends) for name, ends in intervals.items() if ends})


@click.command()
@options.model_file
@options.uncertain
@options.target
@options.level
@options.seed
@options.output("Write a field's indices here, as .vtu or .vtk.")
@options.as_json
def sobol(
    model_file: Path,
    inputs: "jnll.Uncertain | None",
    target: str | None,
    output: Path | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Give Sobol indices and Shapley effects, with intervals, for each output."""
    model = loaded(model_file, target)
    if output:
        from jnll.cli.fields import emit_indices

        check_outputs([output], model_file)
        return emit_indices(model, inputs, output, **settings)
    found, headings = jnll.sobol(model, inputs, **settings), model.samples.targets
    if found.axis is not None and found.axis.ndim > 1:
        headings = tuple(f"{model.targets[0]}({', '.join(f'{c:.6g}' for c in point)})" for point in found.axis)
    if as_json:
        arrays = {name: np.asarray(value).tolist() for name, value in vars(found).items()}
        say_json({"targets": list(headings), **arrays})
        return
    for index in range(0, len(headings), 1 + len(headings) // MOST_PLACES if model.samples.curves else 1):
        own = index if len(headings) > 1 else ...
        lines = {headings[index]: "".join(f"{kind:<24}" for kind in KINDS).rstrip()}
        for j in np.argsort(-found.total[own]):
            cells = ((getattr(found, kind), *getattr(found, f"{kind}_interval")) for kind in KINDS)
            shares = ("{:.3f} ({:.3f} to {:.3f})".format(*(max(one[own][j], 0) for one in cell)) for cell in cells)
            lines[f"  {model.names[j]}"] = "  ".join(shares)
        for i, j in np.argwhere(np.triu(np.abs(found.second[own]) >= LEAST_PAIR)):
            lines[f"  {model.names[i]} with {model.names[j]}"] = f"{found.second[own][i, j]:.3f}"
        say_all(lines)


@click.command("failure-probability")
@options.model_file
@options.failure
@options.uncertain
@click.option("--samples", metavar="TABLE", help="Samples of the inputs, such as the draws of calibrate.")
@options.level
@options.seed
@options.as_json
def failure_probability(model_file: Path, samples: str | None, as_json: bool, **settings: Any) -> None:
    """Give the chance of failure, its interval, and the likeliest failing inputs."""
    from jnll.report.findings import risk_in_words

    if not settings["failure"] or (settings["inputs"] is None) == (samples is None):
        raise click.UsageError("This needs --failure and --uncertain, or --samples in place of the latter.")
    model = jnll.load(model_file)
    if samples is not None:
        settings["inputs"] = points_in(samples, model, {})
    risk = jnll.failure_probability(model, **settings)
    if as_json:
        point = None if risk.design_point is None else dict(zip(model.names, risk.design_point.tolist(), strict=True))
        say_json(vars(risk) | {"design_point": point} | ({"probability": None} if risk.is_bound else {}))
    else:
        say_all(risk_in_words(risk, model.names))
