"""Pictures of what is decided with a model: how it responds, how its output scatters, where it fails, and its front."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from matplotlib.axes import Axes

from jnll.data.arrays import Numbers, input_index
from jnll.data.space import Space, even_points
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError
from jnll.expressions.limits import GivenFailure
from jnll.fitting.places.models import CurveModel
from jnll.model.model import Model
from jnll.report import curve_plots, field_plots
from jnll.report.axes import clouds, labelled, name_the_ticks, new_axes
from jnll.studies.domain import one_output_of, space_of
from jnll.studies.uncertainty.failure import Failure
from jnll.studies.uncertainty.propagation import Distribution
from jnll.studies.uncertainty.scatter import Scatter
from jnll.studies.uncertainty.sobol import Indices

CURVE_POINTS = 32
MOST_BARS = 12
MOST_POINTS = 500


def response(model: Model, input: str | int, ax: Axes | None = None) -> Axes:
    """The output against one input, with the 90 % band.

    The others stay mid-box, but for any ties, and for any that must change for this input to apply.
    """
    space, j = space_of(model), input_index(model.names, input)
    is_swept = np.arange(len(model.names)) == j
    x = space.inputs(np.where(is_swept, np.linspace(0, 1, CURVE_POINTS)[:, None], _middle_for(space, j)))
    x = x[np.unique(x[:, j], return_index=True)[1]]
    if isinstance(model, CurveModel):
        return curve_plots.family(model, x, j, ax)
    model, ax = one_output_of(model), new_axes(ax)
    predicted = model.predictor.mean(x)
    band = predicted, predicted
    with suppress(InputError):  # not every model has intervals
        band = model.predict_interval(x)
    if space.categorical[j]:
        ax.errorbar(range(len(x)), predicted, np.abs(np.array(band) - predicted), fmt="o", capsize=3)
        labels = [space.levels[j][k] for k in np.searchsorted(space.choices(j), x[:, j])]
        name_the_ticks(ax.xaxis, range(len(x)), labels)
        ax.margins(x=0.2)
    else:
        ax.fill_between(x[:, j], *band, alpha=0.25, linewidth=0)
        ax.plot(x[:, j], predicted)
        ax.set_xscale("log" if space.logged[j] else "linear")
    return labelled(ax, model.names[j], model.targets[0])


def _middle_for(space: Space, j: int) -> np.ndarray:
    """`(n,)` the middle of the unit cube, but with the inputs that switch input j on at values where they do."""
    switches = [j]
    for condition in reversed(space.conditions):
        switches += [condition.on] * (condition.input in switches)
    middle = space.free / 2
    others = np.where(np.isin(range(len(middle)), switches), even_points(MOST_POINTS, len(middle), seed=0), middle)
    candidates = np.vstack([middle, others])
    return candidates[space.applies(space.inputs(candidates))[:, j].argmax()]


def distribution(found: Distribution, ax: Axes | None = None) -> Axes:
    """A histogram of what `jnll.output_distribution` gave, with its mean and how far the model may have moved that."""
    ax = new_axes(ax)
    ax.hist(found.values, bins=60, density=True, alpha=0.6, label="scatter of the inputs")
    ax.axvline(found.mean, color="C1", label="mean")
    if found.mean_interval:
        ax.axvspan(*found.mean_interval, color="C1", alpha=0.3, linewidth=0, label="the model's error in the mean")
    return labelled(ax, found.target, "density", legend=True)


def sobol(indices: Indices, output: int = 0, ax: Axes | None = None) -> Axes:
    """First-order and total indices and Shapley effects with their intervals, for the inputs that matter most.

    For a curve, it draws the total indices along the axis, and for a field over the part.
    """
    if indices.axis is not None and indices.axis.ndim > 1:
        return field_plots.shares(indices, indices.axis, ax)
    if indices.axis is not None:
        return curve_plots.along_the_axis(indices, indices.axis, ax)
    ax, own = new_axes(ax), output if indices.first.ndim > 1 else ...
    order = np.argsort(indices.shapley[own])[-MOST_BARS:]
    for shift, label, shares, (_, upper) in (
        (1, "alone", indices.first, indices.first_interval),
        (0, "Shapley", indices.shapley, indices.shapley_interval),
        (-1, "total", indices.total, indices.total_interval),
    ):
        ax.barh(
            np.arange(len(order)) + shift / 4, shares[own][order], 1 / 4, xerr=(upper - shares)[own][order], label=label
        )
    name_the_ticks(ax.yaxis, range(len(order)), [indices.names[j] for j in order], longest=30)
    ax.set_xlim(left=0)
    return labelled(ax, "share of the variance", legend=True)


def failures(model: Model, failure: GivenFailure, inputs: Uncertain, ax: Axes | None = None) -> Axes:
    """Typical inputs, failing ones and the runs, in the two inputs where the failures stand out most."""
    scatter = Scatter.of(model, inputs)
    event = Failure.of(model, failure, scatter)
    u = event.frontier(seed=0).particles
    pair = [scatter.columns[k] for k in np.argsort(-np.mean(u**2, axis=0))[:2]]
    groups = {
        "typical": (scatter.points(MOST_POINTS, 0), ".", "0.7"),
        "failing": (scatter(u)[event.standard_severity(u) >= 0], ".", "C3"),
        "runs": (model.samples.x, "x", "C0"),
    }
    return clouds(new_axes(ax), model.names, pair, groups, MOST_POINTS, markersize=4)


def front(model: Model, x: Numbers, objectives: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The designs of `jnll.pareto` in two outputs, by default the first two, with 90 % intervals and the runs."""
    model, ax, points = model.about(*objectives or ()), new_axes(ax), np.atleast_2d(model.points(x))
    pair = [model.targets.index(model[name].targets[0]) for name in (objectives or (0, 1))[:2]]
    predicted = np.asarray(model.predict(points))[:, pair].T
    reach = np.zeros((2, 2, len(points)))
    with suppress(InputError):
        reach = np.abs(np.array(model.predict_interval(points))[..., pair].transpose(2, 0, 1) - predicted[:, None])
    ax.errorbar(
        predicted[0], predicted[1], xerr=reach[0], yerr=reach[1], fmt="o", markersize=3, elinewidth=0.7, label="front"
    )
    ax.margins(0.25)
    window = ax.axis()
    ax.plot(*model.samples.y[:MOST_POINTS, pair].T, "x", color="0.6", markersize=4, zorder=0, label="runs")
    ax.axis(window)
    return labelled(ax, model.targets[pair[0]], model.targets[pair[1]], legend=True)
