"""One self-contained HTML page about a model."""

import datetime
import os
from functools import partial
from importlib.metadata import version
from typing import NamedTuple

import jinja2
import numpy as np

from jnll.data.arrays import listing
from jnll.data.limits import GivenLimits
from jnll.data.uncertain import Uncertain
from jnll.errors import InputError
from jnll.io.files import write_atomically
from jnll.io.text_out import printable
from jnll.model.diagnostics import in_digits
from jnll.model.model import Model
from jnll.progress import counts_points
from jnll.report import decision_plots, plots
from jnll.report.comparison import Comparison
from jnll.report.findings import risk_in_words
from jnll.report.pictures import Drawing, pictures, strip
from jnll.report.summary import in_words, summary
from jnll.report.what_if import panel_of
from jnll.studies.domain import Aim, goals_of
from jnll.studies.importance import importance
from jnll.studies.trade_offs import pareto
from jnll.studies.uncertainty.failure import GivenFailure
from jnll.studies.uncertainty.propagation import output_distribution
from jnll.studies.uncertainty.risk import failure_probability
from jnll.studies.uncertainty.sobol import sobol

__all__ = ["write_report"]

MOST_OUTPUTS_DRAWN = 12  # of any more, some from the worst fitted to the best
FIELD_OUTPUTS_DRAWN = 5
MOST_CURVES = 24  # for one output: those of the inputs that matter most
FRONT_DESIGNS = 25


class Section(NamedTuple):
    heading: str
    lines: dict[str, str]
    pictures: dict[str, str]
    warnings: tuple[str, ...] = ()


@counts_points("Writing the report")
def write_report(
    model: Model | Comparison,
    path: str | os.PathLike,
    *,
    inputs: Uncertain | None = None,
    failure: GivenFailure | None = None,
    minimize: Aim = None,
    maximize: Aim = None,
    subject_to: GivenLimits = None,
) -> None:
    """Write a page for whoever must check the model: its misses, warnings and curves, and a what-if panel.

    The page loads nothing, and works offline. The result of `compare` gives a page with its table and plot.

    Args:
        inputs, failure: add the outputs' distributions and Sobol indices, and the probability of that failure.
        minimize, maximize, subject_to: add the front of these objectives, as for `jnll.pareto`.

    >>> import jnll, tempfile
    >>> model = jnll.fit(jnll.problems.r0.sample(30), method=jnll.ActiveSubspace())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(model, f"{folder}/r0.html")
    """
    if isinstance(model, Comparison):
        drawn = pictures({"The error against the rows, with its range over the seeds.": model.plot})
        page = _page("comparison.html", title="A comparison of methods", lines=model.text_cells(), pictures=drawn)
    else:
        if failure is not None and inputs is None:
            raise InputError("A failure's probability depends on how the inputs scatter. Give those too.")
        sections = [] if inputs is None else [_uncertainty(model, inputs, failure)]
        sections += [_trade_off(model, minimize, maximize, subject_to)] if minimize or maximize else []
        page = _model_page(model, sections)
    write_atomically(path, page.encode())


def _model_page(model: Model, sections: list[Section]) -> str:
    shares, facts = np.atleast_2d(importance(model)), summary(model)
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
        has_intervals=model.predictor.knows_its_error,
        sections=sections,
        panel=panel_of(model),
        curves={model.targets[j]: svg for j in _drawn_outputs(model) if (svg := _curves(model[j], shares[j]))},
        pictures=pictures(_of_several(model) if outputs else _of_one(model, shares[0])),
        inputs=zip(model.names, _ranges(model), shares[0], strict=True),
    )


def _ranges(model: Model) -> list[str]:
    space = model.space
    return [
        listing(space.levels[j], 40)
        if space.categorical[j]
        else f"{low:.5g} to {high:.5g}" + ", whole" * (j in space.integers)
        for j, (low, high) in enumerate(zip(*model.bounds, strict=True))
    ]


def _drawn_outputs(model: Model) -> list[int]:
    count, q2 = len(model.targets), model.diagnostics.q2
    ranked = np.arange(count) if q2 is None else np.argsort(np.ravel(q2))
    most = FIELD_OUTPUTS_DRAWN if model.is_field else MOST_OUTPUTS_DRAWN
    return sorted(set(ranked[np.linspace(0, count - 1, most).round().astype(int)].tolist()))


def _curves(model: Model, shares: np.ndarray) -> str | None:
    leading = sorted(j for j in np.argsort(-shares)[:MOST_CURVES].tolist() if model.space.free[j])
    return strip([partial(decision_plots.response, model, j) for j in leading])


def _of_one(model: Model, shares: np.ndarray) -> dict[str, Drawing]:
    leading = [int(j) for j in np.argsort(-shares) if not model.space.categorical[j]][:2]
    held_out = "" if model.diagnostics.held_out_rows is None else ", for held-out runs"
    drawings: dict[str, Drawing] = {"The curve, with its band.": plots.curve} if len(model.names) == 1 else {}
    drawings |= {
        f"The output against the learned coordinate{held_out}. Ideally, all runs lie on the curve.": plots.link,
        f"Predicted against true{held_out}. Points on the line are exact.": plots.predicted,
        "How much of the output's variance involves each input, within the bounds.": plots.importance,
        "Level sets in the two most important inputs, with the others in mid-range.": partial(
            plots.level_sets, inputs=leading
        ),
        f"Each coordinate's share of the change{held_out}. Ideally the first has it all.": plots.sensitivity,
        "The loss during training. A dashed line is for validation rows.": plots.losses,
    }
    return {caption: partial(draw, model) for caption, draw in drawings.items()}


def _of_several(model: Model) -> dict[str, Drawing]:
    drawings: dict[str, Drawing] = {}
    if model.is_field:
        drawings["The field in the middle of the box, with its band."] = partial(plots.field, model)
    for j in _drawn_outputs(model):
        is_worst = model.diagnostics.q2 is not None and j == np.argmin(model.diagnostics.q2)
        rank = ", the output that is fitted worst" * bool(is_worst)
        drawings[f"Predicted against true for {model.targets[j]}{rank}."] = partial(plots.predicted, model[j])
    return drawings


def _uncertainty(model: Model, inputs: Uncertain, failure: GivenFailure | None) -> Section:
    lines: dict[str, str] = {}
    drawings: dict[str, Drawing] = {}
    risk = None
    if failure is not None:
        risk = failure_probability(model, failure, inputs)
        lines["Failure"] = failure if isinstance(failure, str) else " or ".join(failure)
        lines |= risk_in_words(risk, model.names)
        drawings["Where the failures lie, beside the runs."] = partial(decision_plots.failures, model, failure, inputs)
    indices = sobol(model, inputs)
    for j in _drawn_outputs(model):
        name, found = model.targets[j], output_distribution(model[j], inputs)
        lines[f"Scatter of {name}"] = f"a mean of {found.mean:.4g}, and a standard deviation of {found.std:.3g}"
        drawings[f"The distribution of {name}."] = partial(decision_plots.distribution, found)
        drawings[f"Where the variance of {name} comes from."] = partial(decision_plots.sobol, indices, j)
    return Section("Uncertain inputs", lines, pictures(drawings), risk.warnings if risk else ())


def _trade_off(model: Model, minimize: Aim, maximize: Aim, subject_to: GivenLimits) -> Section:
    x = pareto(model, minimize=minimize, maximize=maximize, subject_to=subject_to, count=FRONT_DESIGNS).x
    lead, *others = (goal.model.targets[0] for goal in goals_of(model, minimize, maximize))
    drawings: dict[str, Drawing] = {
        f"The front in {lead} and {other}. No design is predicted to beat these in every objective.": partial(
            decision_plots.front, model, x, (lead, other)
        )
        for other in others
    }
    return Section("Trade-off", {}, pictures(drawings))


def _page(template: str, **content: object) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("jnll.report", "."),
        autoescape=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    templates.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    return templates.get_template(template).render(content, date=datetime.date.today(), version=version("jnll"))
