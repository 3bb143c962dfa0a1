"""What all plots share."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jnll.data.space import Space
from jnll.io.text_out import printable


def new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # picks a backend, which a report does without

    return pyplot.subplots(layout="constrained")[1]


def name_the_ticks(axis: Axis, places: Any, names: Iterable[str], longest: int = 12) -> None:
    """Ticks that show users' names as text, cut to so many characters."""
    axis.set_ticks(places, [printable(name)[:longest] for name in names], parse_math=False)


def label_the_levels(axis: Axis, space: Space, j: int) -> None:
    """If input j is a category, show its labels on this axis in place of its codes."""
    if space.categorical[j]:
        name_the_ticks(axis, space.choices(j), space.levels[j])


def labelled(ax: Axes, x: str | None = None, y: str | None = None, legend: bool = False, **legend_style: Any) -> Axes:
    """The axes, with labels and any legend. Names stay text: a dollar sign starts no formula."""
    for axis, label in ((ax.xaxis, x), (ax.yaxis, y)):
        if label is not None:
            axis.set_label_text(printable(label), parse_math=False, usetex=False)
    if legend:
        for text in ax.legend(fontsize="small", **legend_style).get_texts():
            text.set_parse_math(False)
    return ax


def clouds(
    ax: Axes,
    names: Sequence[str],
    pair: Any,
    groups: Mapping[str, tuple[np.ndarray, str, str]],
    most: int,
    **style: Any,
) -> Axes:
    """Groups of points `(rows, n)`, each with its marker and colour, in two inputs. In one input they lie in rows."""
    for height, (label, (x, marker, colour)) in enumerate(groups.items()):
        x = x[:: 1 + len(x) // most]
        upright = x[:, pair[1]] if len(pair) > 1 else np.full(len(x), height)
        ax.plot(x[:, pair[0]], upright, marker, color=colour, label=label, **style)
    return labelled(ax, names[pair[0]], names[pair[1]] if len(pair) > 1 else None, legend=True)
