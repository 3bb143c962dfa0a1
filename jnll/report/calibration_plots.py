"""The calibrated model over the measurement."""

from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jnll.data.curves import Curves
from jnll.errors import InputError
from jnll.fitting.places.models import CurveModel
from jnll.model.model import Model
from jnll.report.axes import labelled, new_axes
from jnll.report.curve_plots import curve_axes, places_of
from jnll.report.pairs import pairs
from jnll.studies.calibration.evidence import FIELD
from jnll.studies.calibration.experiments import measured_names
from jnll.studies.calibration.result import ENDS, Calibration

DRAWS = 200


def calibration(model: Model, draws: Calibration, target: str | None = None, ax: Axes | None = None) -> Axes:
    """What was measured of one output, by default the first, and 95 % of the predictions under the draws."""
    if not getattr(draws, "experiments", ()):
        raise InputError("This needs the draws just as jnll.calibrate gave them, since those hold the measurement.")
    names = measured_names(draws.experiments)
    own = model if model.is_field and target is None else model[names[0] if target is None else target]
    ax = curve_axes(own, ax) if isinstance(own, CurveModel) else new_axes(ax)
    for k, experiment in enumerate(draws.experiments):
        x, known = np.array(model.points(draws[:DRAWS])), model.space.fixing(model.names, experiment.settings)
        is_set = np.isin(model.names, list(experiment.settings))
        low, middle, high = np.quantile(own.predictor.mean(np.where(is_set, known.lower, x)), ENDS, axis=0)
        measured = [experiment.measured.get(name, np.nan) for name in own.targets]
        labels = (None, None) if k else ("measured", "calibrated model")
        if own.samples.y.ndim == 1:
            ax.plot(k + 1, cast(float, measured[0]), "x", color="k", label=labels[0])
            ax.errorbar(k + 1, middle, [[middle - low], [high - middle]], fmt=".", color="C0", label=labels[1])
            continue
        axis = places_of(own)
        curve = measured[0]
        points = (curve.axis, curve.values) if isinstance(curve, Curves) else (axis[: len(measured)], measured)
        ax.plot(*points, ".", color="0.4", markersize=3, label=labels[0])
        ax.fill_between(axis, low, high, color=f"C{k}", alpha=0.35, linewidth=0)
        ax.plot(axis, middle, color=f"C{k}", label=labels[1])
    if misfit := draws.misfits.get(FIELD if own.is_field else own.targets[0]):
        ax.plot(*misfit.points.T, "o", color="C3", fillstyle="none", label="off by more than the noise")
    if own.samples.y.ndim == 1:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        labelled(ax, "experiment", own.targets[0])
    return labelled(ax, legend=True)


def overview(model: Model, draws: Calibration, most_panels: int = 3) -> Figure:
    """The pair plot, beside the fit to the first few outputs."""
    targets = [None] if model.is_field else measured_names(draws.experiments)[:most_panels]
    figure = Figure(figsize=(13, 7), layout="constrained")
    grid = figure.add_gridspec(len(targets), 2)
    pairs(model, draws, ax=figure.add_subplot(grid[:, 0]))
    for row, target in enumerate(targets):
        calibration(model, draws, target, ax=figure.add_subplot(grid[row, 1]))
    return figure
