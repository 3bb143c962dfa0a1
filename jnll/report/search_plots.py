"""Pictures of how a search went."""

import numpy as np
from matplotlib.axes import Axes

from jnll.data.samples import numbering
from jnll.model.model import Model
from jnll.numerics.arrays import TINY
from jnll.report.axes import clouds, label_the_levels, labelled
from jnll.studies.best_run import are_feasible
from jnll.studies.domain import Goal, failed_runs, is_inlier
from jnll.studies.region import Region

MOST_POINTS = 1000


def progress(
    model: Model,
    goal: Goal,
    region: Region,
    ax: Axes,
    wide: int = 30,  # the ratio of an output's ends from which its axis is logarithmic
) -> Axes:
    """Each run's objective, and the best so far among those that meet the constraints."""
    samples = model.samples
    y, is_feasible = np.asarray(samples.output(goal.name)), are_feasible(samples, region)
    (word, numbers), step = numbering(samples), 1 + len(y) // MOST_POINTS
    is_feasible[~np.isnan(y)] &= is_inlier(goal.model)
    order = np.argsort(numbers)  # a table has the runs as they ended
    numbers, y, is_feasible = numbers[order], y[order], is_feasible[order]
    best = goal.sign * np.fmax.accumulate(np.where(is_feasible, goal.sign * y, np.nan))
    ax.step(numbers[::step], best[::step], where="post", label="best so far")
    for label, rows, style in (("runs", is_feasible, ".C0"), ("infeasible or outliers", ~is_feasible, "xC3")):
        if rows.any():
            ax.plot(numbers[rows][::step], y[rows][::step], style, markersize=4, label=label)
    ax.set_yscale("log" if np.nanmax(y) > wide * np.nanmin(y) > 0 else "linear")
    ax.locator_params(axis="x", integer=True)
    return labelled(ax, word, goal.name, legend=True)


def crashes(model: Model, ax: Axes) -> Axes:
    """The failed runs among the others, in the two inputs that set them apart most, of those that always apply."""
    space, good, failed = model.space, model.samples.x, failed_runs(model)
    every = np.vstack([good, failed])
    gaps = abs(space.unit(good).mean(axis=0) - space.unit(failed).mean(axis=0))
    ranked = np.argsort(-gaps / (space.unit(every).std(axis=0) + TINY))
    pair = ranked[space.applies(every)[:, ranked].all(axis=0)][:2]
    clouds(ax, model.names, pair, {"runs": (good, ".", "C0"), "failed": (failed, "x", "C3")}, MOST_POINTS)
    for axis, j in zip((ax.xaxis, ax.yaxis), pair, strict=False):
        label_the_levels(axis, space, j)
    return ax
