"""Pictures of a model. Each function draws on a matplotlib `Axes`, a new one by default, and returns it.

>>> import jnll
>>> from matplotlib.figure import Figure
>>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
>>> link(model, ax=Figure().add_subplot()).get_ylabel()
'R0'
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from jnll.data.arrays import input_index
from jnll.data.samples import Samples
from jnll.data.space import even_points
from jnll.errors import InputError
from jnll.fitting.places.field_model import FieldModel
from jnll.fitting.places.models import CurveModel
from jnll.model.diagnostics import History
from jnll.model.model import Model
from jnll.numerics.digits import to_width
from jnll.report import curve_plots, field_plots
from jnll.report.axes import labelled, name_the_ticks, new_axes
from jnll.report.summary import sensitivity_of
from jnll.studies.domain import one_output_of, space_of
from jnll.studies.importance import importance as input_shares

MOST_POINTS, MOST_BARS = 2000, 20


def link(model: Model, samples: Samples | None = None, ax: Axes | None = None) -> Axes:
    """The output against the active coordinate: the runs, the link, and the typical 90 % band over the box.

    The default fit's coordinate passes through its own runs, so each is drawn where it falls when held out.
    """
    model = one_output_of(model)
    found, runs, kind = model.diagnostics, model.samples if samples is None else samples, "runs"
    if samples is None and found.held_out_coordinates is not None:
        runs, kind = runs[found.held_out_rows][:MOST_POINTS], "held-out runs"
        t = found.held_out_coordinates[:MOST_POINTS, None]
    else:
        runs = runs[:MOST_POINTS]
        t = model.transform(runs.x)
    if model.active > 1:
        return labelled(regression(t, runs.y, model.predict(runs.x), ax), y=runs.target)
    ax, grid = new_axes(ax), np.linspace(t.min(), t.max(), 200)
    curve = model.link(grid[:, None])
    with suppress(InputError):  # not every model has intervals
        x = space_of(model).inputs(even_points(512, len(model.names), seed=0))
        lower, upper = model.predict_interval(x)
        nearest = np.argsort(abs(grid[:, None] - model.transform(x)[:, 0]), axis=1)[:, :60]
        half = np.mean((upper - lower)[nearest], axis=1) / 2
        ax.fill_between(grid, curve - half, curve + half, alpha=0.25, linewidth=0, label="90 % band")
    ax.plot(grid, curve, label="link")
    ax.plot(t, runs.y, ".", color="C1", label=kind)
    return labelled(ax, "active coordinate", runs.target, legend=True)


def predicted(model: Model, samples: Samples | None = None, ax: Axes | None = None) -> Axes:
    """Predicted against true: for `samples`, else for the held-out rows, else for the training rows.

    For a field on a mesh, it is the worst held-out run beside its prediction.
    """
    if isinstance(model, FieldModel):
        if samples is not None:
            raise InputError("A field's picture is of its held-out runs. To test it on others, use jnll.score.")
        return field_plots.worst_run(model, ax)
    if isinstance(model, CurveModel):
        return curve_plots.tested(model, samples, ax)
    model = one_output_of(model)
    if samples is None and model.diagnostics.held_out is not None:
        (true, guess), kind = model.diagnostics.held_out[:MOST_POINTS].T, "held-out rows"
    else:
        runs = (model.samples if samples is None else samples)[:MOST_POINTS]
        kind = "training rows" if samples is None else "runs"
        true, guess = runs.y, model.predict(runs.x)
    ax = new_axes(ax)
    ends = [true.min(), true.max()]
    ax.plot(ends, ends, color="0.6", linewidth=1)
    ax.plot(true, guess, ".", label=kind)
    return labelled(ax, f"true {model.samples.target}", f"predicted {model.samples.target}", legend=True)


def sensitivity(model: Model, samples: Samples | None = None, ax: Axes | None = None) -> Axes:
    """Each coordinate's share of the change in f, at `samples`, else at the held-out or the training rows."""
    model = one_output_of(model)
    if (found := sensitivity_of(model, samples)) is None:
        raise InputError("The sensitivity needs rows whose gradient is known in full.")
    return shares({model.diagnostics.method: found}, ax)


def importance(model: Model, ax: Axes | None = None) -> Axes:
    """The total Sobol shares of up to 20 inputs, largest first. For several outputs, their mean."""
    ax, percent = new_axes(ax), 100 * np.atleast_2d(input_shares(model)).mean(axis=0)
    order = np.argsort(percent)[-MOST_BARS:]
    ax.bar_label(ax.barh(range(len(order)), percent[order]), fmt="%.1f", padding=2, fontsize="small")
    name_the_ticks(ax.yaxis, range(len(order)), [model.names[j] for j in order], longest=30)
    ax.margins(x=0.12)
    return labelled(ax, "importance %")


def level_sets(model: Model, inputs: Sequence[str | int] | None = None, at: Any = None, ax: Axes | None = None) -> Axes:
    """The level sets in two inputs, by default the most important. The others stay `at` a point, or mid-box.

    Tied inputs move as far as the ties need.
    """
    model, space = one_output_of(model), space_of(model)
    ranked = () if inputs else [j for j in np.argsort(-input_shares(model)).tolist() if not space.categorical[j]]
    pair = [input_index(model.names, name) for name in inputs or ranked[:2]]
    if len(set(pair)) != 2 or not (space.free & ~space.categorical)[pair].all():
        raise InputError("A slice needs two different inputs that vary, and are no categories.")
    i, j = pair
    edges = space.box(space.lower, space.upper, space.logged).inputs(np.linspace(0, 1, 64)[:, None])
    across, upright = edges.T[pair]
    points = np.tile(space.inputs(space.free / 2) if at is None else model.points(at), (64, 64, 1))
    points[..., i], points[..., j] = np.meshgrid(across, upright)
    points = space.onto_ties(points.reshape(64 * 64, -1), held=np.isin(range(len(space.free)), pair))
    ax, heights = new_axes(ax), model.predictor.mean(points)
    heights = np.ma.masked_where(space.off_ties(points) > 1e-6, heights).reshape(64, 64)
    ax.contourf(across, upright, heights, levels=12, alpha=0.35)
    ax.set(xscale="log" if space.logged[i] else "linear", yscale="log" if space.logged[j] else "linear")
    if not space.logged[i]:
        ax.locator_params(axis="x", nbins=5)  # long numbers would run into each other
    lines = ax.contour(across, upright, heights, levels=12, linewidths=1)
    ax.clabel(lines, fmt=lambda level: to_width(level, np.ptp(list(lines.levels))), fontsize="small", colors="black")
    return labelled(ax, model.names[i], model.names[j])


def field(model: Model, at: Any = None, ax: Axes | None = None) -> Axes:
    """A field on its mesh beside the width of its 90 % interval, `at` one design or mid-box.

    Plain outputs are drawn in their order as one curve, with the band. Some runs lie behind.
    """
    if isinstance(model, FieldModel):
        return field_plots.field(model, at, ax)
    if model.samples.curves:
        return curve_plots.curves(model, at, ax)
    ax, space, places = new_axes(ax), space_of(model), np.arange(len(model.targets))
    at = space.inputs(space.free / 2) if at is None else at
    curve_plots.some_runs(model, ax)
    with suppress(InputError):  # not every model has intervals
        lower, upper = map(np.ravel, model.predict_interval(at))
        ax.fill_between(places, lower, upper, alpha=0.35, linewidth=0, label="90 % band")
    ax.plot(places, np.ravel(model.predict(at)), label="prediction")
    ticks = np.unique(np.linspace(0, places[-1], 5).astype(int))
    name_the_ticks(ax.xaxis, ticks, [model.targets[j] for j in ticks])
    return labelled(ax, "output", legend=True)


def curve(model: Model, ax: Axes | None = None) -> Axes:
    """The output against the input that matters most, with the 90 % band. Any others stay mid-box."""
    if model.samples.curves:
        return curve_plots.curves(model, ax=ax)
    model, space, ax = one_output_of(model), space_of(model), new_axes(ax)
    j, unit = int(np.argmax(input_shares(model) * ~space.categorical)), np.tile(space.free / 2, (128, 1))
    unit[:, j] = np.linspace(0, 1, 128)
    x = space.inputs(unit)
    with suppress(InputError):
        ax.fill_between(x[:, j], *model.predict_interval(x), alpha=0.25, linewidth=0, label="90 % band")
    ax.plot(x[:, j], model.predict(x), label="prediction")
    if len(model.names) == 1:
        ax.plot(model.samples.x[:MOST_POINTS, 0], model.samples.y[:MOST_POINTS], ".", color="C1", label="runs")
    return labelled(ax, model.names[j], model.targets[0], legend=True)


def losses(histories: Model | Mapping[str, History], ax: Axes | None = None) -> Axes:
    """The loss over its first value, for a model or several histories by label. Validation is dashed."""
    named = {histories.diagnostics.method: histories.diagnostics.history} if isinstance(histories, Model) else histories
    ax = new_axes(ax)
    for label, history in named.items():
        if history is None:
            raise InputError(f"{label} is not trained in epochs, so it has no loss curve.")
        (line,) = ax.semilogy(history.epochs, 100 * history.training / history.training[0], label=label)
        if history.validation is not None:
            ax.semilogy(history.epochs, 100 * history.validation / history.validation[0], "--", color=line.get_color())
    return labelled(ax, "epoch", "loss, % of the first", legend=bool(named))


def shares(by_label: Mapping[str, Any], ax: Axes | None = None) -> Axes:
    """Results of `model.sensitivity`, each `(n,)`, side by side."""
    ax = _grouped_bars({label: 100 * np.asarray(values) for label, values in by_label.items()}, ax)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return labelled(ax, "coordinate", "sensitivity %", legend=len(by_label) > 1)


def errors(by_label: Mapping[str, Mapping[str, float]], ax: Axes | None = None) -> Axes:
    """Named measures of error for several methods, side by side."""
    measures = list(next(iter(by_label.values())))
    ax = _grouped_bars({label: [values[name] for name in measures] for label, values in by_label.items()}, ax)
    ax.set_xticks(1 + np.arange(len(measures)), measures, parse_math=False)
    return labelled(ax, y="error", legend=True)


def regression(t: Any, true: Any, prediction: Any, ax: Axes | None = None) -> Axes:
    """True and predicted values `(rows,)` against the first of the active coordinates `(rows, active)`."""
    ax, first = new_axes(ax), np.reshape(t, (len(true), -1))[:, 0]
    ax.plot(first, true, "o", color="C1", markersize=4, label="true")
    ax.plot(first, prediction, ".", color="C0", markersize=4, label="predicted")
    return labelled(ax, "first active coordinate", "output", legend=True)


def _grouped_bars(by_label: Mapping[str, Any], ax: Axes | None) -> Axes:
    ax, width = new_axes(ax), 0.8 / len(by_label)
    for k, (label, values) in enumerate(by_label.items()):
        ax.bar(np.arange(len(values)) + 0.6 + (k + 0.5) * width, values, width, label=label)
    return ax
