"""One self-contained HTML page about a model."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jinja2
import matplotlib
import numpy as np
from matplotlib.figure import Figure

from jnll.data.arrays import listing
from jnll.errors import InputError
from jnll.io.files import write_atomically
from jnll.io.text_out import printable
from jnll.model.diagnostics import in_digits
from jnll.model.model import Model
from jnll.report import plots
from jnll.report.comparison import Comparison
from jnll.report.summary import in_words, summary
from jnll.studies.importance import importance

__all__ = ["write_report"]

MOST_OUTPUTS_DRAWN = 5  # from the worst fitted to the best


def write_report(model: Model | Comparison, path: str | os.PathLike) -> None:
    """Write a page with how the table was read, the error, the warnings and the pictures. It loads nothing.

    The result of `compare` gives a page with its table and plot.

    >>> import jnll, tempfile
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(model, f"{folder}/r0.html")
    """
    if isinstance(model, Comparison):
        pictures = _pictures({"The error against the rows, with its range over the seeds.": Comparison.plot}, model)
        page = _page("comparison.html", title="A comparison of methods", lines=model.text_cells(), pictures=pictures)
    else:
        page = _model_page(model)
    write_atomically(path, page.encode())


def _model_page(model: Model) -> str:
    shares, facts, space = np.atleast_2d(importance(model)), summary(model), model.space
    ranges = [
        listing(space.levels[j], 40)
        if space.categorical[j]
        else f"{low:.5g} to {high:.5g}" + ", whole" * (j in space.integers)
        for j, (low, high) in enumerate(zip(*model.bounds, strict=True))
    ]
    columns = np.argsort(-shares.mean(axis=0))
    outputs = [(line, own[columns]) for line, own in zip(facts.get("outputs", ()), shares, strict=False)]
    return _page(
        "page.html",
        title=f"A model of {model.targets[0] if not outputs else f'{len(outputs)} outputs'}",
        facts=facts,
        lines={label: text for label, text in in_words(model).items() if not label.startswith("Fit of ")},
        outputs=outputs,
        columns=[model.names[j] for j in columns],
        in_digits=in_digits,
        pictures=_pictures(_of_several(model, facts["outputs"]) if outputs else _of_one(model, shares[0]), model),
        inputs=zip(model.names, ranges, shares.mean(axis=0), strict=True),
    )


def _of_one(model: Model, shares: np.ndarray) -> dict[str, Callable]:
    leading = [int(j) for j in np.argsort(-shares) if not model.space.categorical[j]][:2]
    held_out = "" if model.diagnostics.held_out_rows is None else ", for held-out runs"
    return ({"The curve, with its band.": plots.curve} if len(model.names) == 1 else {}) | {
        f"The output against the learned coordinate{held_out}. Ideally, all runs lie on the curve.": plots.link,
        f"Predicted against true{held_out}. Points on the line are exact.": plots.predicted,
        "How much of the output's variance involves each input, within the bounds.": plots.importance,
        "Level sets in the two most important inputs, with the others in mid-range.": partial(
            plots.level_sets, inputs=leading
        ),
        f"Each coordinate's share of the change{held_out}. Ideally the first has it all.": plots.sensitivity,
        "The loss during training. A dashed line is for validation rows.": plots.losses,
    }


def _of_several(model: Model, lines: list[dict[str, Any]]) -> dict[str, Callable]:
    drawings: dict[str, Callable] = {
        "How much of the outputs' variance involves each input, on average.": plots.importance
    }
    if model.is_field:
        drawings = {"The field in the middle of the box, with its band.": plots.field} | drawings
    ranked = np.argsort([line["q2"] or 0 for line in lines])
    for j in ranked[np.unique(np.linspace(0, len(lines) - 1, MOST_OUTPUTS_DRAWN).astype(int))].tolist():
        rank = ", the output that is fitted worst" * bool(j == ranked[0] and lines[j]["q2"] is not None)
        caption = f"Predicted against true for {model.targets[j]}{rank}."
        drawings[caption] = lambda model, ax, j=j: plots.predicted(model[j], ax=ax)
    return drawings


def _page(template: str, **content: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jnll.report", "."),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    return templates.get_template(template).render(content)


def _pictures(drawings: dict[str, Callable], subject: Any) -> dict[str, str]:
    return {caption: picture for caption, draw in drawings.items() if (picture := _picture(draw, subject))}


def _picture(draw: Callable, subject: Any) -> str | None:
    """The drawing as SVG in base64, or None if it does not apply."""
    figure, svg = Figure(figsize=(5.2, 3.9), layout="constrained"), io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "jnll"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # the browser sets the text, with its own fonts
        try:
            draw(subject, ax=figure.add_subplot())
        except InputError:
            return None
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return base64.b64encode(svg.getvalue()).decode()
