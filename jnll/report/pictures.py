"""Drawings as they go into a page."""

import base64
import io
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import cast

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jnll.errors import InputError

Drawing = Callable[..., object]  # takes the axes to draw on as `ax`


def pictures(drawings: Mapping[str, Drawing]) -> dict[str, str]:
    """By their captions, as SVG in base64. One that does not apply is left out."""
    return {caption: _svg(ax) for caption, ax in _drawn(drawings, (4.4, 3.3)).items()}


def small_multiples(drawings: Mapping[str, Drawing]) -> dict[str, str]:
    """As `pictures`, but small, and on one upright scale. Each is an image, so that a phone need not shrink a row."""
    axes = _drawn(drawings, (2.4, 2.1))
    ends = [end for ax in axes.values() for end in ax.get_ylim()]
    for ax in axes.values():
        ax.set(ylim=(min(ends), max(ends)), ylabel="")
    return {caption: _svg(ax) for caption, ax in axes.items()}


def _drawn(drawings: Mapping[str, Drawing], inches: tuple[float, float]) -> dict[str, Axes]:
    axes = {}
    for caption, draw in drawings.items():
        with _style(), suppress(InputError):
            ax = Figure(figsize=inches, layout="constrained").add_subplot()
            draw(ax=ax)
            axes[caption] = ax
    return axes


def _svg(ax: Axes) -> str:
    svg = io.BytesIO()
    with _style():  # the tight box grows round a long name, which would else be cut
        cast(Figure, ax.figure).savefig(
            svg, format="svg", metadata={"Date": None}, bbox_inches="tight", pad_inches=0.04
        )
    return base64.b64encode(svg.getvalue()).decode()


@contextmanager
def _style() -> Iterator[None]:
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jnll"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser sets the text, with its own fonts
        yield
