"""One self-contained HTML page about a model."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jnll.answers.sobol import importance
from jnll.errors import InputError
from jnll.io.files import write_atomically
from jnll.io.text_out import printable
from jnll.model.model import Model
from jnll.report import plots
from jnll.report.summary import in_words, summary

__all__ = ["write_report"]


def write_report(model: Model, path: str | os.PathLike) -> None:
    """Write a page with how the table was read, the error, the warnings and the pictures. It loads nothing.

    >>> import jnll, tempfile
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(model, f"{folder}/r0.html")
    """
    shares, facts = importance(model), summary(model)
    leading = [int(j) for j in np.argsort(-shares)[:2]]
    drawings: dict[str, Callable] = {
        "The output against the learned coordinate. Ideally, all runs lie on the curve.": plots.link,
        "Predicted against true. Points on the line are exact.": plots.predicted,
        "How much of the output's variance involves each input, within the bounds.": plots.importance,
        "Level sets in the two most important inputs, with the others in mid-range.": partial(
            plots.level_sets, inputs=leading
        ),
        "How the change in the output divides among the coordinates. Ideally the first has it all.": plots.sensitivity,
        "The loss during training. A dashed line is for validation rows.": plots.losses,
    }
    pictures = {caption: picture for caption, draw in drawings.items() if (picture := _picture(draw, model))}
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jnll.report", "."),
        autoescape=True,
        finalize=lambda value: printable(value) if isinstance(value, str) else value,
    )
    inputs = zip(model.names, *model.bounds, shares, strict=True)
    page = templates.get_template("page.html").render(
        facts=facts, lines=in_words(facts), pictures=pictures, inputs=inputs
    )
    write_atomically(path, page.encode())


def _picture(draw: Callable, model: Model) -> str | None:
    """The drawing as SVG in base64, or None if it does not apply to this model."""
    figure, svg = Figure(figsize=(5.2, 3.9), layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jnll"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser sets the text, with its own fonts
        try:
            draw(model, ax=figure.add_subplot())
        except InputError:
            return None
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return base64.b64encode(svg.getvalue()).decode()
