"""Pictures of how a search went."""

import numpy as np
from matplotlib.axes import Axes

from jnll.data.samples import numbering
from jnll.model.model import Model
from jnll.numerics.arrays import TINY
from jnll.report.axes import label_the_levels, labelled, new_axes
from jnll.studies.best_run import are_feasible
from jnll.studies.domain import Goal
from jnll.studies.region import Region

MOST_POINTS = 1000
WIDE = 30  # the ratio of an output's ends from which its axis is logarithmic


def progress(model: Model, goal: Goal, region: Region, ax: Axes | None = None) -> Axes:
    """Each run's objective, and the best so far among those that meet the constraints."""
    ax, samples, name = new_axes(ax), model.samples, goal.model.targets[0]
    y, is_feasible = np.asarray(samples.output(name)), are_feasible(samples, region)
    (word, numbers), step = numbering(samples), 1 + len(y) // MOST_POINTS
    is_feasible[~np.isnan(y)] &= goal.model.diagnostics.has_good_value(len(goal.model.samples))
    order = np.argsort(numbers)  # a table has the runs as they ended
    numbers, y, is_feasible = numbers[order], y[order], is_feasible[order]
    best = goal.sign * np.fmax.accumulate(np.where(is_feasible, goal.sign * y, np.nan))
    ax.step(numbers[::step], best[::step], where="post", label="best so far")
    for label, rows, style in (("runs", is_feasible, ".C0"), ("infeasible or outliers", ~is_feasible, "xC3")):
        if rows.any():
            ax.plot(numbers[rows][::step], y[rows][::step], style, markersize=4, label=label)
    ax.set_yscale("log" if np.nanmax(y) > WIDE * np.nanmin(y) > 0 else "linear")
    ax.locator_params(axis="x", integer=True)
    return labelled(ax, word, name, legend=True)


def crashes(model: Model, ax: Axes | None = None) -> Axes:
    """The failed runs among the others, in the two inputs that set them apart most, of those that always apply."""
    ax, groups = new_axes(ax), {"runs": model.samples.x, "failed": np.asarray(model.samples.failed)}
    space, every = model.space, np.vstack(list(groups.values()))
    good, failed = (space.unit(x).mean(axis=0) for x in groups.values())
    ranked = np.argsort(-abs(good - failed) / (space.unit(every).std(axis=0) + TINY))
    pair = ranked[space.applies(every)[:, ranked].all(axis=0)][:2]
    for height, ((label, x), style) in enumerate(zip(groups.items(), (".C0", "xC3"), strict=True)):
        x = x[:: 1 + len(x) // MOST_POINTS]
        ax.plot(x[:, pair[0]], x[:, pair[1]] if len(pair) > 1 else np.full(len(x), height), style, label=label)
    for axis, j in zip((ax.xaxis, ax.yaxis), pair, strict=False):
        label_the_levels(axis, space, j)
    return labelled(ax, model.names[pair[0]], model.names[pair[1]] if len(pair) > 1 else None, legend=True)
