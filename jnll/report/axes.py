"""What all plots share."""

from matplotlib.axes import Axes
from matplotlib.axis import Axis

from jnll.data.space import Space
from jnll.io.text_out import printable


def new_axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # picks a backend, which a report does without

    return pyplot.subplots(layout="constrained")[1]


def label_the_levels(axis: Axis, space: Space, j: int) -> None:
    """If input j is a category, show its labels on this axis in place of its codes."""
    if space.categorical[j]:
        axis.set_ticks(space.choices(j), [printable(label)[:12] for label in space.levels[j]], parse_math=False)


def labelled(ax: Axes, x: str | None = None, y: str | None = None, legend: bool = False) -> Axes:
    """Names stay text: a dollar sign starts no formula."""
    for axis, label in ((ax.xaxis, x), (ax.yaxis, y)):
        if label is not None:
            axis.set_label_text(printable(label), parse_math=False, usetex=False)
    for text in ax.legend(fontsize="small").get_texts() if legend else ():
        text.set_parse_math(False)
    return ax
