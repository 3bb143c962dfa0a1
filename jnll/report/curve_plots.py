"""Pictures of a model of a curve."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from jnll.data.arrays import Numbers, listing
from jnll.data.samples import Samples
from jnll.errors import InputError
from jnll.fitting.places.models import CurveModel
from jnll.io.text_out import printable
from jnll.model.model import Model
from jnll.numerics.digits import to_width
from jnll.report.axes import labelled, new_axes
from jnll.studies.uncertainty.sobol import Indices

MOST_LINES = 6


def curves(model: Model, x: Numbers = None, ax: Axes | None = None) -> Axes:
    """The predicted curve and its 90 % band, at some points or mid-box. Some runs lie behind."""
    if not isinstance(model, CurveModel):
        raise InputError(f"This is for one curve, and the model has {listing(model.targets)}. Pick it as model[name].")
    ax, space = curve_axes(model, ax), model.space
    points = np.atleast_2d(space.inputs(space.free / 2) if x is None else model.points(x))
    some_runs(model, ax)
    for k, (curve, *band) in enumerate(zip(model.predict(points), *model.predict_interval(points), strict=True)):
        ax.fill_between(model.axis, *band, color=f"C{k}", alpha=0.3, linewidth=0, label=None if k else "90 % band")
        ax.plot(model.axis, curve, color=f"C{k}", label=None if k else "prediction")
    return labelled(ax, legend=True)


def runs(model: Model, ax: Axes) -> None:
    """All runs of a curve, or of a field."""
    ax = curve_axes(model, ax) if isinstance(model, CurveModel) else labelled(ax, "output")
    ax.plot(places_of(model), model.samples.y.T, linewidth=0.5, alpha=0.7, rasterized=True)


def places_of(model: Model) -> np.ndarray:
    """The axis of a curve, or else the indices of the outputs."""
    return model.axis if isinstance(model, CurveModel) else np.arange(len(model.targets))


def some_runs(model: Model, ax: Axes, most: int = 20) -> None:
    """The first runs in grey, behind all else."""
    lines = ax.plot(places_of(model), model.samples.y[:most].T, color="0.85", linewidth=0.6, zorder=0)
    lines[0].set_label("some runs")


def tested(model: CurveModel, samples: Samples | None, ax: Axes | None) -> Axes:
    """The best, the median and the worst of the held-out curves, or of the samples, beside their predictions."""
    ax, found = curve_axes(model, ax), model.diagnostics
    if samples is None:
        axis, (true, predicted) = model.axis, np.asarray(found.held_out).swapaxes(0, 1)
    else:
        own = samples.only(model.targets if len(samples.outputs) > 1 else samples.outputs)
        axis, true = np.array(own.curves[0].places), own.y
        predicted = np.asarray(model.predict(own.x, axis))
    ranked = np.argsort(np.nanmean((predicted - true) ** 2, axis=1))
    for colour, label, rank in (("C0", "best", 0), ("C1", "median", len(ranked) // 2), ("C2", "worst", -1)):
        row = ranked[rank]
        ax.plot(axis, true[row], color=colour, linewidth=3, alpha=0.35, label=f"{label} run")
        ax.plot(axis, predicted[row], color=colour, linewidth=1)
    return labelled(ax, legend=True)


def family(model: CurveModel, x: np.ndarray, j: int, ax: Axes | None) -> Axes:
    """The curves at some of the points, in which only input j changes."""
    ax, x = curve_axes(model, ax), x[np.unique(np.linspace(0, len(x) - 1, MOST_LINES - 1).round().astype(int))]
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(x)))
    width = np.ptp(x[:, j])
    for curve, cell, colour in zip(model.predictor.mean(x), model.space.shown(x)[:, j], colours, strict=True):
        ax.plot(
            model.axis, curve, color=colour, linewidth=1, label=cell if isinstance(cell, str) else to_width(cell, width)
        )
    ax.set_title(printable(model.names[j]), fontsize="medium", parse_math=False)
    return labelled(ax, legend=True, handlelength=1, labelspacing=0.2)


def along_the_axis(indices: Indices, axis: np.ndarray, ax: Axes | None) -> Axes:
    """The total Sobol indices of a curve, for the inputs that matter most."""
    ax, (lower, upper) = new_axes(ax), indices.total_interval
    for j in np.argsort(-indices.total.mean(axis=0))[:MOST_LINES]:
        ax.plot(axis, indices.total[:, j], label=printable(indices.names[j]))
        ax.fill_between(axis, lower[:, j], upper[:, j], alpha=0.2, linewidth=0)
    ax.set_ylim(0, 1.05)
    return labelled(ax, "axis", "total share of the variance", legend=True)


def curve_axes(model: CurveModel, ax: Axes | None) -> Axes:
    ax = new_axes(ax)
    if model.along.is_log:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=4)  # long numbers would run into each other
    return labelled(ax, "axis", model.targets[0])
