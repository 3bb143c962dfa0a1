"""The commands that ask something of a saved model."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import numpy as np

import jnll
from jnll.cli import options
from jnll.cli.loading import categories_of, loaded, points_in
from jnll.cli.output import check_outputs, emit_designs, say, say_all, say_json
from jnll.errors import InputError


@click.command()
@options.model_file
@options.points_table
@options.target
@click.option("--at", metavar="PLACE", type=float, multiple=True, help="Of a curve. By default, all of its own.")
@click.option("--mesh", type=options.PATH, help="Of a field: a mesh, or a table of points, to predict on.")
@options.level
@click.option("--std", is_flag=True, help="Add the standard deviation of a new run.")
@click.option("--quantile", "quantiles", metavar="P", type=float, multiple=True, help="Add this quantile of a new run.")
@click.option("--draws", type=click.IntRange(0), default=0, help="Add this many joint draws of the noise-free output.")
@options.seed
@options.output("Write here, not to standard output: CSV, or a field as .vtu or .vtk.")
def predict(
    model_file: Path,
    table: str,
    target: str | None,
    at: tuple[float, ...],
    mesh: Path | None,
    level: float,
    std: bool,
    quantiles: tuple[float, ...],
    draws: int,
    seed: int,
    output: Path | None,
    **form: Any,
) -> None:
    """Predict each row of a table, as CSV.

    Columns are matched by name, and the others ignored. The result has the inputs, then `prediction`, then
    the interval as `lower` and `upper`. With several outputs, each has its name in place of `prediction`, and
    before `lower` and `upper`. A curve has a column for each place, such as `sag(0.5)`. A field has a row for each
    point, or with `-o new.vtu` goes to a file for ParaView.
    """
    from jnll.fitting.places.field_model import FieldModel
    from jnll.fitting.places.models import CurveModel
    from jnll.studies.domain import strays_reported

    check_outputs([output], model_file, table, mesh)
    model = loaded(model_file, target)
    kinds = [axis.kind for axis in model.samples.curves]
    if at and "curve" not in kinds:
        raise InputError("--at is for curves, and this model has none.")
    x = points_in(table, model, form)
    is_for_paraview = output is not None and output.suffix.lower() in (".vtu", ".vtk")
    if mesh or is_for_paraview or kinds == ["field"] * len(model.targets):
        from jnll.cli.fields import emit_fields

        if std or quantiles or draws:
            raise InputError("A field is written with its interval alone. Use Python for draws and quantiles.")
        return emit_fields(model, x, output, mesh, level, is_for_paraview)
    parts = [one for one in model.fits if not isinstance(one, FieldModel)] if kinds else [model]
    if "field" in kinds:
        say("The fields are left out. Write them with -o new.vtu, or pick one with --target.", error=True)
    results: dict[str, np.ndarray] = {}
    with strays_reported(model, x):
        for index, part in enumerate(parts):
            names = part.samples.targets
            if at and isinstance(part, CurveModel):
                names, part = tuple(part.along._replace(places=at).columns), part.at(at)
            columns = _prediction(part, x, level)
            if std or quantiles:
                found = part.predictive(x)
                columns |= {"std": part.in_columns(found.std)} if std else {}
                columns |= {f"quantile {p:g}": part.in_columns(found.quantile(p)) for p in quantiles}
            drawn = part.in_columns(part.draw(x, draws, len(parts) * seed + index)) if draws else np.zeros(0)
            columns |= {f"draw {k}": values for k, values in enumerate(drawn, 1)}
            results |= _by_output(model, names, columns)
    emit_designs(model, model.space.shown(x), output, results)


def _prediction(model: "jnll.Model", x: np.ndarray, level: float) -> dict[str, Any]:
    """The prediction under the label "", and any interval's ends under theirs. Each is `(rows, outputs)`."""
    columns = {"": model.predict(x)}
    try:
        columns["lower"], columns["upper"] = model.predict_interval(x, level)
    except InputError as error:
        say(str(error), error=True)
    return {label: model.in_columns(values) for label, values in columns.items()}


def _by_output(model: "jnll.Model", names: Sequence[str], columns: dict[str, Any]) -> dict[str, np.ndarray]:
    """A named column for each of these outputs and each entry of `columns`. A model's only output needs no name."""
    if model.samples.y.ndim == 1:
        return {label or "prediction": values[:, 0] for label, values in columns.items()}
    return {f"{name} {label}".strip(): own[:, j] for j, name in enumerate(names) for label, own in columns.items()}


@click.command()
@options.model_file
@options.output("The page. By default MODEL, ending in .html.")
@options.aims
@options.failure
@options.uncertain
def report(model_file: Path, output: Path | None, **questions: Any) -> None:
    """Write a self-contained HTML page about a model, and about any trade-off or uncertain inputs."""
    model = jnll.load(model_file)
    output = output or model_file.with_suffix(".html")
    check_outputs([output], model_file)
    jnll.write_report(model, output, **questions)
    say(f"Wrote {output}")


@click.command()
@options.model_file
@click.option("--value", type=float, required=True, help="The wanted output.")
@options.count(10, "designs")
@options.target
@options.fixed
@options.seed
@options.csv_output
def sample(model_file: Path, output: Path | None, target: str | None, **settings: Any) -> None:
    """Find different designs that give a wanted output, as CSV."""
    check_outputs([output], model_file)
    model = loaded(model_file, target)
    emit_designs(model, jnll.sample_level_set(model, **settings), output)


@click.command()
@options.model_file
@options.count(5, "runs")
@options.aims
@options.failure
@options.uncertain
@click.option("--pending", metavar="TABLE", help="Runs that are under way.")
@options.fixed
@options.measurement
@options.assignments(
    "--fidelity", metavar="NAME=LEVEL:COST,...", help="Also choose a level, from the cheapest on.", parse=options.costs
)
@options.seed
@options.csv_output
def suggest(
    model_file: Path,
    output: Path | None,
    pending: str | None,
    observed: tuple[str, ...],
    noise: tuple[str, ...],
    fidelity: dict,
    **settings: Any,
) -> None:
    """Choose the next runs, as CSV: for the best design or front, a failure, a calibration, or the least error."""
    from jnll.cli.measurements import files_in, noise_in, observed_in
    from jnll.data.categories import labels_in
    from jnll.data.fidelities import at_level

    check_outputs([output], model_file, pending, *files_in([*observed, *noise]))
    model = of_runs = jnll.load(model_file)
    for name, costs in fidelity.items():  # which is one more column of the runs
        runs = at_level(model.samples, name, labels_in(costs), 0)
        space = model.space.replace(lower=np.append(model.space.lower, 0), upper=np.append(model.space.upper, 0))
        of_runs = model.replace(samples=runs, space=space)
    settings |= {"observed": observed_in(observed, model) if observed else None, "noise": noise_in(noise, model)}
    under_way = None if pending is None else points_in(pending, of_runs, {})
    emit_designs(of_runs, jnll.suggest(model, pending=under_way, fidelity=fidelity or None, **settings), output)


def _optimum_command(name: str, extreme: str) -> click.Command:
    @click.command(name, help=f"Find the inputs with the {extreme} output within the bounds, as CSV.")
    @options.model_file
    @options.target
    @options.subject_to
    @options.over
    @options.fixed
    @options.reliability
    @options.assignments(
        "--scatter",
        metavar="NAME=TEXT",
        help="What is added to an input when the design is made, such as 'wall=normal(mean=0, std=0.05)'.",
    )
    @options.level
    @options.seed
    @options.csv_output
    def command(model_file: Path, output: Path | None, **settings: Any) -> None:
        from jnll.studies.specification import Specification

        check_outputs([output], model_file)
        model = jnll.load(model_file)
        best = getattr(jnll, name)(model, **settings | {"scatter": settings["scatter"] or None})
        model, (goal,), _ = Specification.of(model, settings["target"] or True, subject_to=settings["subject_to"])
        columns = _prediction(model, best.x[None], settings["level"])
        if "lower" in columns:  # the optimum's own interval also allows for any suspect run
            own = 0, model.targets.index(goal.name)
            columns["lower"][own], columns["upper"][own] = best.interval
        emit_designs(model, best.x[None], output, _by_output(model, model.targets, columns))

    return command


@click.command()
@options.model_file
@options.aims
@options.count(50, "designs")
@options.fixed
@options.reliability
@options.level
@options.seed
@options.csv_output
def pareto(model_file: Path, output: Path | None, level: float, **settings: Any) -> None:
    """Find the designs that no other beats in every objective, as CSV."""
    from jnll.studies.specification import Specification

    check_outputs([output], model_file)
    model = jnll.load(model_file)
    x = jnll.pareto(model, **settings).x
    model = Specification.of(model, settings["minimize"], settings["maximize"], settings["subject_to"]).model
    emit_designs(model, x, output, _by_output(model, model.targets, _prediction(model, x, level)))


@click.command()
@options.model_file
@options.points_table
@click.argument("outputs", required=False)
@options.curves_form
@options.target
@options.level
@options.as_json
def score(model_file: Path, table: str, target: str | None, level: float, as_json: bool, **form: Any) -> None:
    """Test a model on runs that its fit never saw: the error, the worst runs, and the intervals' coverage."""
    from jnll.io.tables.points import read_runs_for
    from jnll.report.summary import score_facts, score_in_words

    model = loaded(model_file, target)
    of_curves = {key: form.pop(key) for key in ("outputs", "curves", "axis", "run")}
    if model.samples.curves or any(of_curves.values()):
        form |= {"inputs": form["inputs"] or list(model.names), "categories": categories_of(model), "skip_failed": True}
        runs = jnll.read_table(table, target=list(model.targets), gradients=False, **form, **of_curves)
    else:
        runs = read_runs_for(table, model.samples, model.bounds, **form)
    say(" ".join(runs.notes), error=True)
    found = jnll.score(model, runs, level=level)
    if as_json:
        say_json(score_facts(found, runs))
    else:
        say_all(score_in_words(found, runs))


@click.command()
@options.model_file
@options.target
@options.as_json
def importance(model_file: Path, target: str | None, as_json: bool) -> None:
    """Rank the inputs by their total Sobol shares, for each output."""
    model = loaded(model_file, target)
    by_output = {
        name: dict(sorted(zip(model.names, shares, strict=True), key=lambda pair: -pair[1]))
        for name, shares in zip(model.targets, np.atleast_2d(jnll.importance(model)).tolist(), strict=True)
    }
    if as_json:
        say_json(by_output if len(by_output) > 1 else by_output[model.targets[0]])
        return
    for heading, ranked in by_output.items():
        if len(by_output) > 1:
            say_all({heading: ""})
        say_all({"  " * (len(by_output) > 1) + name: f"{100 * share:5.1f} %" for name, share in ranked.items()})


minimize, maximize = _optimum_command("minimize", "lowest"), _optimum_command("maximize", "highest")
