"""The pair plot of a calibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jnll.data.arrays import input_indices
from jnll.errors import InputError
from jnll.model.model import Model
from jnll.report.axes import label_the_levels, labelled, new_axes
from jnll.studies.domain import space_of

MOST_INPUTS, MOST_POINTS = 6, 2000
GAP = 0.1  # between two panels, in their widths


def pairs(
    model: Model, draws: Any, inputs: Sequence[str | int] | None = None, at: Any = None, ax: Axes | None = None
) -> Axes:
    """Draws `(count, n)` from `jnll.calibrate`: a histogram for each input, and a cloud for each pair.

    By default it shows the six inputs that the draws narrow down most. `at` is a point to mark.
    """
    space, x = space_of(model), np.atleast_2d(model.points(draws))
    varying = np.flatnonzero(np.ptp(x, axis=0) > 0)
    narrowest = varying[np.argsort(space.unit(x).std(axis=0)[varying])[:MOST_INPUTS]]
    shown = list(input_indices(model.names, inputs)) or sorted(narrowest.tolist())
    if not shown:
        raise InputError("The draws are all the same, so there is nothing to show.")
    ax, step, mark = new_axes(ax), 1 / len(shown), None if at is None else np.asarray(model.points(at))
    ax.set_axis_off()
    jittered = x + 0.4 * space.discrete * np.random.default_rng(0).uniform(-0.5, 0.5, x.shape)
    for row, i in enumerate(shown):
        for column, j in enumerate(shown[: row + 1]):
            panel = ax.inset_axes((column * step, 1 - (row + 1) * step, (1 - GAP) * step, (1 - GAP) * step))
            if i == j:
                edges = np.geomspace if space.logged[j] else np.linspace
                panel.hist(jittered[:, j], edges(jittered[:, j].min(), jittered[:, j].max(), 31).tolist())
                panel.set_yticks([])
            else:
                panel.plot(*jittered[:MOST_POINTS, [j, i]].T, ".", markersize=2, alpha=0.3, rasterized=True)
                _scale(panel, "y", model, i)
            _scale(panel, "x", model, j)
            if mark is not None:
                panel.axvline(mark[j], color="C3") if i == j else panel.plot(mark[j], mark[i], "+", color="C3", ms=10)
            last, leftmost = row == len(shown) - 1, column == 0 and row > 0
            panel.tick_params(labelsize="x-small", labelbottom=last, labelleft=leftmost)
            labelled(panel, model.names[j] if last else None, model.names[i] if leftmost else None)
    return ax


def _scale(panel: Axes, side: str, model: Model, j: int) -> None:
    space = model.space
    if space.categorical[j]:
        label_the_levels(getattr(panel, f"{side}axis"), space, j)
    elif space.logged[j]:
        panel.set(**{f"{side}scale": "log"})
    else:
        panel.locator_params(axis=side, nbins=3)  # type: ignore[arg-type]
