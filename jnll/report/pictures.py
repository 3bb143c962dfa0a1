"""Drawings as they go into a page."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping, Sequence
from math import ceil

import matplotlib
from matplotlib.figure import Figure

from jnll.errors import InputError

PANELS_IN_A_ROW = 4

Drawing = Callable[..., object]  # takes the axes to draw on as `ax`


def pictures(drawings: Mapping[str, Drawing]) -> dict[str, str]:
    """By their captions, as SVG in base64. One that does not apply is left out."""
    return {caption: svg for caption, draw in drawings.items() if (svg := _picture([draw], (5.2, 3.9)))}


def strip(drawings: Sequence[Drawing]) -> str | None:
    """Small drawings that share their upright axis."""
    return _picture(drawings, (2.7, 2.2))


def _picture(drawings: Sequence[Drawing], size: tuple[float, float]) -> str | None:
    columns = min(len(drawings), PANELS_IN_A_ROW)
    rows = ceil(len(drawings) / columns)
    figure, svg = Figure(figsize=(columns * size[0], rows * size[1]), layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jnll"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser sets the text, with its own fonts
        for place, draw in enumerate(drawings):
            ax = figure.add_subplot(rows, columns, place + 1, sharey=figure.axes[0] if place else None)
            try:
                draw(ax=ax)
            except InputError:
                return None
            ax.yaxis.set_visible(place % columns == 0)
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return base64.b64encode(svg.getvalue()).decode()
